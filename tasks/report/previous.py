"""What differs from the previous successful run, beside the verdicts that the table `changes` has."""

import json
from dataclasses import dataclass
from typing import Any

from _ivflow import duck
from _ivflow.config.loading import with_defaults
from _ivflow.errors import listed
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.store import ledger


@dataclass(frozen=True)
class Previous:
    configs: tuple[dict[str, Any], dict[str, Any]]
    """Its own and this run's, with the same keys."""
    version: str
    vanished: list[str]
    """Its units that this run lacks."""
    added: list[str]
    """The regular units that only this run has."""
    data: str
    """How the sources differ; empty if they do not."""


def read_previous(connection: duck.Connection, account: Account) -> Previous | None:
    if not account.previous_run:
        return None
    query = "SELECT config, version FROM runs WHERE run_id = ?"
    ((text, version),) = connection.execute(query, [account.previous_run]).fetchall()
    before, now = (ledger.rows_of("verdicts", each) for each in (account.previous_run, account.run_id))
    vanished = duck.column(
        connection, f"SELECT unit FROM {before} ANTI JOIN {now} USING (unit) ORDER BY unit"
    )
    added = duck.column(
        connection,
        f"SELECT unit FROM (FROM {now} WHERE verdict = 'regular') ANTI JOIN {before} USING (unit) ORDER BY 1",
    )
    configs = with_defaults(json.loads(text)), with_defaults(account.config)
    return Previous(configs, version, vanished, added, _changed_sources(connection, account))


def _changed_sources(connection: duck.Connection, account: Account) -> str:
    query = "SELECT path, sha256 FROM history.sources WHERE run_id = ?"
    old, new = (
        dict(connection.execute(query, [run]).fetchall()) for run in (account.previous_run, account.run_id)
    )
    kinds = {
        "new": [path for path in new if path not in old],
        "changed": [path for path in new if old.get(path, new[path]) != new[path]],
        "gone": [path for path in old if path not in new],
    }
    return "; ".join(
        f"{listed(sorted(paths))} {'is' if len(paths) == 1 else 'are'} {kind}"
        for kind, paths in kinds.items()
        if paths
    )
