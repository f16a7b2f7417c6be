"""What differs from the previous successful run, beside the verdicts that the table `changes` has."""

import json
from dataclasses import dataclass
from typing import Any

from _ivflow import duck
from _ivflow.config.loading import with_defaults
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.store import archive
from _ivflow.tasks.store.results import SILENT, Results


@dataclass(frozen=True)
class Previous:
    configs: tuple[dict[str, Any], dict[str, Any]]
    """Its own and this run's, with the same keys."""
    version: str
    vanished: list[str]
    """Its units that this run lacks."""
    knows_all: bool
    """False if it is thin, and nothing else says which regular units have vanished."""


def read_previous(connection: duck.Connection, results: Results, account: Account) -> Previous | None:
    if not account.previous_run:
        return None
    catalog, before = results.catalog, account.previous_run
    ((text, version),) = catalog.rows("SELECT config, version FROM runs WHERE run_id = ?", before)
    outputs = catalog.outputs_of(before)
    configs = with_defaults(json.loads(text)), with_defaults(account.config)
    if outputs["aggregate"].fingerprint == results.outputs["aggregate"].fingerprint:
        return Previous(configs, version, [], knows_all=True)
    scored = f"SELECT unit FROM {archive.by_run('verdicts', archive.exists(connection))} WHERE run_id = ?"
    vanished = set(duck.column(connection, f"{scored} EXCEPT {scored}", [before, account.run_id]))
    knows_all = not catalog.is_thin(outputs["detect"])
    if not knows_all and results.has("removed"):  # a run with settled buckets lists what it replaces
        units = results.table("removed").join(results.table("units", "unit", "n_records"), "unit", "left")
        vanished |= set(units.join(results.table("units", "unit"), "unit", "anti")["unit"])
        knows_all = units.filter(SILENT).is_empty()  # a silent one may or may not have had records before
    return Previous(configs, version, sorted(vanished), knows_all)
