"""A run's outliers in brief, for the terminal and for Prefect."""

from dataclasses import dataclass

from _ivflow import duck
from _ivflow.tasks.store import ledger
from _ivflow.tasks.wording.story import IS_MAIN, amount


@dataclass(frozen=True)
class Outlier:
    unit: str
    verdict: str
    distance2: float
    change: str | None
    main_variables: str


@dataclass(frozen=True)
class Findings:
    units: int
    extreme: int
    mild: int
    new: int
    first: list[Outlier]
    """The farthest outliers."""
    first_new: list[Outlier]
    """The farthest of those that are new since the previous successful run."""


def read_findings(connection: duck.Connection, run_id: int, most: int) -> Findings:
    counts = dict(
        connection.sql(
            f"SELECT verdict, count(*) FROM {ledger.rows_of('verdicts', run_id)} GROUP BY 1 UNION ALL"
            f" SELECT 'new', count(*) FROM history.changes WHERE run_id = {run_id} AND change = 'new'"
        ).fetchall()
    )
    rows = connection.sql(
        "SELECT unit, o.verdict, distance2, change FROM history.outliers o"
        " LEFT JOIN (FROM history.changes WHERE change <> 'gone') USING (run_id, unit)"
        f" WHERE run_id = {run_id}"
        " QUALIFY row_number() OVER (PARTITION BY change = 'new' ORDER BY distance2 DESC, rank)"
        f" <= {most} ORDER BY distance2 DESC, rank"
    ).fetchall()
    query = f"SELECT unit, list((variable, value) ORDER BY rank) FROM {ledger.rows_of('shapley', run_id)}"
    query += f" WHERE {IS_MAIN} AND unit IN (SELECT unnest(?::VARCHAR[])) GROUP BY unit"
    main = dict(connection.execute(query, [[unit for unit, *_ in rows]]).fetchall())
    outliers = []
    for unit, verdict, distance2, change in rows:
        text = ", ".join(f"{variable} {amount(value, '+')}" for variable, value in main.get(unit, ()))
        outliers.append(Outlier(unit, verdict, distance2, change, text))
    regular, extreme, mild = (counts.get(verdict, 0) for verdict in ("regular", "extreme", "mild"))
    new = [outlier for outlier in outliers if outlier.change == "new"]
    return Findings(regular + extreme + mild, extreme, mild, counts["new"], outliers[:most], new)
