"""What an entity's time plot marks beside its intervals: holidays and new levels."""

import polars as pl

from _ivflow import duck
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.timeline import Timeline

_SPAN = {"entity": pl.String(), "started": pl.Datetime("us"), "through": pl.Datetime("us")}


def _notes(account: Account) -> BaselineNotes | None:
    return output.noted(BaselineNotes) if (output := account.output("baseline")) else None


def read_holidays(connection: duck.Connection, account: Account, timeline: Timeline) -> pl.DataFrame:
    """start, end and name of each holiday, which are the same for all entities."""
    named = pl.DataFrame(schema={"unit": pl.String, "name": pl.String})
    if (notes := _notes(account)) and notes.holidays:
        query = (
            "SELECT DISTINCT unit, holiday AS name FROM history.baseline WHERE holiday NOT NULL AND run_id ="
        )
        named = duck.frame(connection, f"{query} {account.run_id}")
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
    changes = notes.level_changes if (notes := _notes(account)) else []
    learnt = pl.DataFrame([each.model_dump() for each in changes if each.is_settled], _SPAN)
    is_step = pl.col("new_level") | (pl.col("mark") == "new-normal")
    told = timeline.incidents.filter(is_step, kind="outlier").select(list(_SPAN))
    same = told.join(learnt, "entity", suffix="_learnt").filter(
        pl.col("started") <= pl.col("through_learnt"), pl.col("through") >= pl.col("started_learnt")
    )
    steps = pl.concat([learnt, told.join(same, ["entity", "started"], "anti")])
    return steps.select("entity", start="started").sort("entity", "start")
