"""What differs from the previous successful run, beside the verdicts that the table `changes` has."""

import json
from dataclasses import dataclass
from typing import Any

from _ivflow import duck
from _ivflow.config.loading import with_defaults
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.store import ledger


@dataclass(frozen=True)
class Previous:
    configs: tuple[dict[str, Any], dict[str, Any]]
    """Its own and this run's, with the same keys."""
    version: str
    vanished: list[str]
    """Its units that this run lacks."""


def read_previous(connection: duck.Connection, account: Account) -> Previous | None:
    if not account.previous_run:
        return None
    query = "SELECT config, version FROM runs WHERE run_id = ?"
    ((text, version),) = connection.execute(query, [account.previous_run]).fetchall()
    before, now = (ledger.rows_of("verdicts", each) for each in (account.previous_run, account.run_id))
    vanished = duck.column(
        connection, f"SELECT unit FROM {before} ANTI JOIN {now} USING (unit) ORDER BY unit"
    )
    return Previous((with_defaults(json.loads(text)), with_defaults(account.config)), version, vanished)
