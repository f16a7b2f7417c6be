"""Tests that a migration has kept what the views show."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from _ivflow import duck
from _ivflow.errors import IvflowError
from _ivflow.tasks.store.source_views import RECORD_VIEWS
from _ivflow.tasks.store.views import view_names

# Ours have comments. `history.interactions` is slow, and is worked out from rows that the others show.
_VIEWS = """
    SELECT schema_name || '.' || view_name FROM duckdb_views()
    WHERE database_name = 'ivflow' AND schema_name IN ('main', 'history') AND comment NOT NULL
      AND view_name IN ? AND (schema_name, view_name) <> ('history', 'interactions')
"""


@contextmanager
def keeping_views(connection: duck.Connection) -> Iterator[None]:
    """Raises unless each view shows the same afterwards, on the columns and for the runs that it had.

    The views of records are left out, since a migration touches neither them nor the records.
    """
    names = duck.column(connection, _VIEWS, [sorted(view_names() - RECORD_VIEWS.keys())])
    # Format 3 could show a unit both from a run and from the archive, which the ledger cannot.
    units = "history.units" if "history.units" in names else "history.scores"
    connection.execute(
        "CREATE TEMP TABLE kept_runs AS SELECT run_id FROM _store.runs;"
        f"CREATE TEMP TABLE shown_twice AS SELECT run_id, unit FROM {units} GROUP BY ALL HAVING count(*) > 1"
    )
    queries = {name: _summary(name, connection.sql(f"FROM {name}").columns) for name in names}
    before = {name: connection.sql(query).fetchall()[0] for name, query in queries.items()}
    yield
    for name, query in queries.items():
        digest, total = connection.sql(query).fetchall()[0]
        if digest != before[name][0] or not math.isclose(total, before[name][1], rel_tol=1e-6):
            raise IvflowError(
                f"cannot bring the database to today's format: the view {name} would show other rows",
                "it was left as it is, and the release that made it still opens it",
            )


def _summary(view: str, columns: list[str]) -> str:
    """SQL for a hash of the view's rows, and a total of the values that a new query may round otherwise."""
    rows, total = view, "0"
    if view == "main.interactions":
        columns, total = [each for each in columns if each != "value"], "coalesce(sum(abs(value)), 0)"
    if "run_id" not in columns:
        rows = f"(SELECT *, _store.latest() AS run_id FROM {view})"
    elif view != "main.alerts":  # which outlast their runs
        rows += " SEMI JOIN kept_runs USING (run_id)"
    if "unit" in columns:
        rows += " ANTI JOIN shown_twice USING (run_id, unit)"
    return f"SELECT sum(hash({', '.join(map(duck.name, columns))})), {total} FROM {rows}"
