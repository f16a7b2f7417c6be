"""Reads the cells of chosen units, of which there may be too many to list in a query."""

import polars as pl

from _ivflow import duck
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.wording.story import IS_MAIN, MOST_DRIVERS


def read_cells(account: Account, query: str, wanted: pl.DataFrame) -> pl.DataFrame:
    """Those rows of a query that are the run's, and match a row of `wanted` in all its columns."""
    connection, keys = account.connection, ", ".join(wanted.columns)
    matching = f"SELECT * EXCLUDE (run_id) FROM ({query}) SEMI JOIN wanted USING ({keys})"
    connection.register("wanted", duck.Stream(wanted))
    try:
        return duck.frame(connection, f"{matching} WHERE run_id = {account.run_id}")
    finally:
        connection.unregister("wanted")


def read_drivers(account: Account, scores: pl.DataFrame) -> pl.DataFrame:
    """unit, variable and value: an outlier's main variables, the top one first, and any other's top one."""
    query = f"SELECT run_id, unit, variable, value, rank FROM history.shapley WHERE rank <= {MOST_DRIVERS}"
    first = read_cells(account, query, scores.select("unit"))
    is_main = pl.sql_expr(f"rank = 1 OR (verdict <> 'regular' AND {IS_MAIN})")
    main = first.join(scores.select("unit", "verdict", "distance2"), "unit").filter(is_main)
    return main.sort("rank").select("unit", "variable", "value")
