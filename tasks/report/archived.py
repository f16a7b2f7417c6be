"""The units that a run shows from the archive, being older than its `baseline.history`."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from _ivflow import duck
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.store import archive
from _ivflow.tasks.wording.stored import read_stories
from _ivflow.tasks.wording.story import Story

# Each night adds a model to the archive, and a full story takes several queries for each model.
_MOST_MODELS = 12
_COLUMNS: dict[str, Any] = {
    **dict.fromkeys(("unit", "entity", "every", "verdict", "text"), pl.String),
    "bucket": pl.Datetime("us"),
    "n_records": pl.Int64,
    "complete": pl.Boolean,
    "distance2": pl.Float64,
    "model": pl.Int32,
}


def read_archived(connection: duck.Connection, run_id: int) -> pl.DataFrame:
    """A row for each unit. Only a scored one has a verdict, and only a flagged one a text."""
    if not archive.exists(connection):
        return pl.DataFrame(schema=_COLUMNS)
    return duck.frame(connection, resource("archived.sql").format(run=run_id))


def read_any_stories(
    connection: duck.Connection, run_id: int, units: Sequence[str], archived: pl.DataFrame
) -> list[Story]:
    """In the order of `units`. Beyond the archive's first few models, only outliers have one, in brief."""
    old = pl.DataFrame({"unit": units}, {"unit": pl.String}).join(archived, "unit", maintain_order="left")
    models = old["model"].unique(maintain_order=True).head(_MOST_MODELS)
    texts = dict(old.filter(~pl.col("model").is_in(models.implode())).select("unit", "text").rows())
    full = read_stories(connection, run_id, [unit for unit in units if unit not in texts])
    stories = {story.unit: story for story in full}
    stories |= {unit: _in_brief(unit, text) for unit, text in texts.items() if text}
    return [stories[unit] for unit in units if unit in stories]


def _in_brief(unit: str, text: str) -> Story:
    """A stored text starts with the unit's label and verdict."""
    verdict, _, summary = text.removeprefix(unit).partition(". ")
    return Story(unit, f"{unit}{verdict}.", summary, [], ["This is in brief; `ivflow explain` says more."])
