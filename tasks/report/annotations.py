"""What an entity's time plot marks beside its intervals: holidays and new levels."""

import polars as pl

from _ivflow import duck
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.timeline import Timeline

_SPAN = {"entity": pl.String(), "started": pl.Datetime("us"), "through": pl.Datetime("us")}


def read_holidays(connection: duck.Connection, run_id: int, timeline: Timeline) -> pl.DataFrame:
    """start, end and name of each holiday, which are the same for all entities."""
    query = (
        "SELECT DISTINCT unit, holiday AS name FROM history.baseline WHERE holiday NOT NULL AND run_id = ?"
    )
    named = duck.frame(connection, query, [run_id])
    return (
        timeline.units.join(named, "unit")
        .group_by("name", pl.col("bucket").dt.date())
        .agg(start=pl.min("bucket"), end=pl.max("end"))
        .select("start", "end", "name")
        .sort("start", "name")
    )


def new_levels(account: Account, timeline: Timeline) -> pl.DataFrame:
    """entity and start of each step whose level has become usual, by lasting or by a mark.

    The baseline knows where a step is. Incidents stand in for those that are older than it, or marked since.
    """
    changes = output.noted(BaselineNotes).level_changes if (output := account.output("baseline")) else []
    learnt = pl.DataFrame([each.model_dump() for each in changes if each.is_settled], _SPAN)
    is_step = pl.col("new_level") | (pl.col("mark") == "new-normal")
    told = timeline.incidents.filter(is_step, kind="outlier").select(list(_SPAN))
    same = told.join(learnt, "entity", suffix="_learnt").filter(
        pl.col("started") <= pl.col("through_learnt"), pl.col("through") >= pl.col("started_learnt")
    )
    steps = pl.concat([learnt, told.join(same, ["entity", "started"], "anti")])
    return steps.select("entity", start="started").sort("entity", "start")
