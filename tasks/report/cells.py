"""Reads the cells of chosen units, of which there may be too many to list in a query."""

import polars as pl

from _ivflow import duck
from _ivflow.tasks.wording.story import LEAST_SHARE, MOST_DRIVERS


def read_cells(
    connection: duck.Connection,
    run_id: int,
    rows: str,
    wanted: pl.DataFrame,
    columns: str,
    test: str = "true",
) -> pl.DataFrame:
    """Those of a run's `rows`, a view or a subquery, that match a row of `wanted` in all its columns."""
    connection.register("wanted", duck.Stream(wanted))
    try:
        return duck.frame(
            connection,
            f"SELECT unit, variable, {columns} FROM {rows}"
            f" SEMI JOIN wanted USING ({', '.join(wanted.columns)}) WHERE run_id = {run_id} AND {test}",
        )
    finally:
        connection.unregister("wanted")


def read_drivers(connection: duck.Connection, run_id: int, scores: pl.DataFrame) -> pl.DataFrame:
    """unit, variable and value: an outlier's main variables, the top one first, and any other's top one."""
    first = read_cells(
        connection, run_id, "history.shapley", scores.select("unit"), "value, rank", f"rank <= {MOST_DRIVERS}"
    )
    is_main = (pl.col("verdict") != "regular") & (pl.col("value") >= LEAST_SHARE * pl.col("distance2"))
    return (
        first.join(scores.select("unit", "verdict", "distance2"), "unit")
        .filter((pl.col("rank") == 1) | is_main)
        .sort("rank")
        .select("unit", "variable", "value")
    )


def read_segments(connection: duck.Connection, run_id: int) -> pl.DataFrame:
    """unit and segments: in one text, the leading segment of each variable that has one."""
    return duck.frame(
        connection,
        "SELECT unit, string_agg(variable || ': ' || segment, '; ' ORDER BY variable) AS segments"
        f" FROM history.segments WHERE run_id = {run_id} AND rank = 1 GROUP BY unit",
    )
