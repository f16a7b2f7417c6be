"""Each unit's story and the rows of its plots, in batches that the browser unpacks when it needs them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from _ivflow import duck
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.archived import read_any_stories
from _ivflow.tasks.report.figure import Figure, layouts
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.packing import pack
from _ivflow.tasks.wording.story import Story, most_like
from ivcore import Explanation
from ivcore.plots.templates import (
    across_runs_chart,
    across_runs_rows,
    interactions_chart,
    interactions_rows,
    parts_chart,
    parts_rows,
    unit_intervals_chart,
    unit_intervals_rows,
)

_MOST_UNITS = 1500
_MOST_CELLS = 40_000
_BATCH = 20
_MOST_RUNS = 30
_GAPS = "A run without a point did not flag the unit, and either lacked it or no longer keeps its distance."
_CHARTS: dict[str, Callable[..., Any]] = {
    "intervals": unit_intervals_chart,
    "parts": parts_chart,
    "interactions": interactions_chart,
    "runs": across_runs_chart,
}

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Details:
    explained: list[tuple[str, str, int]]
    """Unit, summary and the number of its batch."""
    batches: list[str]
    figures: list[Figure]
    leads: dict[str, str]
    """Each explained unit's top variable, in a sentence."""


def read_details(
    connection: duck.Connection,
    account: Account,
    explanation: Explanation,
    archived: pl.DataFrame,
    index: pl.DataFrame,
    units: Sequence[str],
    budget: int,
) -> Details:
    """As many of `units`, from the first on, as fit in `budget` bytes. Archived ones have no plots."""
    loaded = set(explanation.units)
    known = loaded | set(archived["unit"])
    units = [unit for unit in units if unit in known][
        : min(_MOST_UNITS, _MOST_CELLS // len(explanation.variables))
    ]
    stories = read_any_stories(connection, account.run_id, units, archived)
    alike = index.filter(pl.col("unit").is_in([unit for story in stories for unit in story.neighbours]))
    neighbours = alike.select("unit", "verdict", "^entity$").rows_by_key("unit", named=True, unique=True)
    runs = _runs(connection, account.run_id, units)
    level = account.config["explain"]["cell_level"]
    explained: list[tuple[str, str, int]] = []
    batches: list[str] = []
    models: dict[str, Rows] = {}
    for start in range(0, len(stories), _BATCH):
        some = stories[start : start + _BATCH]
        rows = [
            _rows(explanation, story.unit, level) | {"runs": runs.get(story.unit, [])}
            if story.unit in loaded
            else {}
            for story in some
        ]
        batch = pack(
            [{"story": _shown(story, neighbours), "rows": own} for story, own in zip(some, rows, strict=True)]
        )
        summaries = [(story.unit, story.summary, len(batches)) for story in some]
        budget -= len(batch) + len(pack(summaries))
        if budget < 0 and batches:
            break
        explained += summaries
        batches.append(batch)
        for own in rows:  # each chart is laid out for the first unit that has the most rows
            models |= {name: each for name, each in own.items() if len(each) > len(models.get(name, ()))}
    has_gaps = any(row["distance2"] is None for rows in runs.values() for row in rows)
    figures = [
        Figure(name, layouts(chart, models[name]), caption=_GAPS if name == "runs" and has_gaps else "")
        for name, chart in _CHARTS.items()
        if name in models
    ]
    return Details(
        explained, batches, figures, {story.unit: story.lead or story.summary for story in stories}
    )


def _shown(story: Story, neighbours: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The page has links in place of the note on the most alike units."""
    replaced = most_like(story.neighbours.values()) if story.neighbours else None
    shown = asdict(story) | {
        "notes": [note for note in story.notes if note != replaced],
        "neighbours": [
            {"unit": unit, "name": name, **neighbours.get(unit, {})}
            for unit, name in story.neighbours.items()
        ],
    }
    del shown["lead"]
    return shown


def _rows(explanation: Explanation, unit: str, cell_level: float) -> dict[str, Rows]:
    return {
        "intervals": unit_intervals_rows(explanation, unit, cell_level),
        "parts": parts_rows(explanation, unit),
        "interactions": interactions_rows(explanation, unit) if len(explanation.variables) > 1 else [],
    }


def _runs(connection: duck.Connection, run_id: int, units: Sequence[str]) -> dict[str, Rows]:
    """For the units that were in an earlier run too."""
    parameters = {"run": run_id, "units": list(units), "most": _MOST_RUNS}
    by_unit = defaultdict(list)
    for unit, *row in connection.execute(resource("earlier.sql"), parameters).fetchall():
        by_unit[unit].append(row)
    return {
        unit: across_runs_rows(*zip(*rows, strict=True)) for unit, rows in by_unit.items() if len(rows) > 1
    }
