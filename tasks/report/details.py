"""Each unit's story and the rows of its plots, in batches that the browser unpacks when it needs them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow import duck
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.packing import Layouts, layouts, pack
from _ivflow.tasks.wording.facts import ON_AVERAGE
from _ivflow.tasks.wording.stored import Judgment, read_judgments
from _ivflow.tasks.wording.story import Story, most_like
from ivcore.plots import templates
from ivcore.plots.templates import UnitValues

_MOST_UNITS = 1500
_MOST_CELLS = 40_000
_BATCH = 20
_MOST_RUNS = 30
_HISTORY = ("run_id", "distance2", "verdict", "mild", "extreme")
_CHARTS: dict[str, Callable[..., Any]] = {
    "intervals": templates.unit_intervals_chart,
    "parts": templates.parts_chart,
    "interactions": templates.interactions_chart,
    "runs": templates.across_runs_chart,
}

Rows = list[dict[str, Any]]
Pairs = dict[tuple[str, str], float]


@dataclass(frozen=True)
class Details:
    explained: list[tuple[str, str, int]]
    """Unit, summary and the number of its batch."""
    batches: list[str]
    charts: dict[str, Layouts]
    leads: dict[str, str]
    """Each explained unit's top variable, in a sentence."""


def read_details(
    account: Account, colors: Mapping[str, str], index: pl.DataFrame, units: Sequence[str], budget: int
) -> Details:
    """As many of `units`, from the first on, as fit in `budget` bytes."""
    wanted = units[: min(_MOST_UNITS, _MOST_CELLS // len(colors))]
    judgments = {each.story.unit: each for each in read_judgments(account.connection, account.run_id, wanted)}
    stories = [each.story for each in judgments.values()]
    values = {unit: _shapley_values(each, colors) for unit, each in judgments.items()}
    pairs = _read_interactions(account, values)
    alike = index.filter(pl.col("unit").is_in([unit for story in stories for unit in story.neighbours]))
    neighbours = alike.select("unit", "verdict", "^entity$").rows_by_key("unit", named=True, unique=True)
    explained: list[tuple[str, str, int]] = []
    batches: list[str] = []
    models: dict[str, Rows] = {}
    for start in range(0, len(stories), _BATCH):
        some = stories[start : start + _BATCH]
        rows = [_plot_rows(judgments[each.unit], values[each.unit], pairs[each.unit]) for each in some]
        shown = (_shown(story, neighbours) for story in some)
        batch = pack([{"story": story, "rows": own} for story, own in zip(shown, rows, strict=True)])
        summaries = [(story.unit, story.summary, len(batches)) for story in some]
        budget -= len(batch) + len(pack(summaries))
        if budget < 0 and batches:
            break
        explained += summaries
        batches.append(batch)
        for own in rows:  # each chart is laid out for the first unit that has the most rows
            models |= {name: each for name, each in own.items() if len(each) > len(models.get(name, ()))}
    charts = {name: layouts(chart, models[name]) for name, chart in _CHARTS.items() if name in models}
    return Details(explained, batches, charts, {story.unit: story.lead or story.summary for story in stories})


def _shown(story: Story, neighbours: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The page has links in place of the note on the most alike units."""
    replaced = most_like(story.neighbours.values()) if story.neighbours else None
    shown = asdict(story)
    shown["notes"] = [note for note in story.notes if note != replaced]
    shown["neighbours"] = [
        {"unit": unit, "name": name, **neighbours.get(unit, {})} for unit, name in story.neighbours.items()
    ]
    del shown["lead"]
    return shown


def _column(cells: Rows, name: str) -> NDArray[np.float64]:
    return np.array([cell[name] for cell in cells], dtype=float)


def _shapley_values(judgment: Judgment, colors: Mapping[str, str]) -> UnitValues:
    """A variable that no unit of the overview has is grey."""
    own = {cell["variable"]: colors.get(cell["variable"], "#999") for cell in judgment.cells}
    return UnitValues(judgment.story.unit, own, _column(judgment.cells, "value"))


def _read_interactions(account: Account, values: Mapping[str, UnitValues]) -> dict[str, Pairs]:
    """By unit, for only the variables that its plot has room for: all pairs would be millions."""
    cells = [(unit, name) for unit, own in values.items() for name in own.leading().values()]
    labels = ", ".join(map(duck.text, values)) or "NULL"
    query = resource("interactions.sql").format(run=account.run_id, labels=labels)
    parameters = {"units": [unit for unit, _ in cells], "variables": [name for _, name in cells]}
    pairs: dict[str, Pairs] = defaultdict(dict)
    for unit, first, second, value in account.connection.execute(query, parameters).fetchall():
        pairs[unit][first, second] = value
    return pairs


def _plot_rows(judgment: Judgment, values: UnitValues, pairs: Pairs) -> dict[str, Rows]:
    """By the name of the plot. The page hides one that has no rows."""
    cells, history = judgment.cells, judgment.history[-_MOST_RUNS:]
    norm = "usual" if any(cell["whose"] for cell in cells) else "typical"
    bounds = {
        kind: (_column(cells, f"{prefix}lower"), _column(cells, f"{prefix}upper"))
        for kind, prefix in {"own": "", "expected": "expected_", norm: "usual_"}.items()
    }
    parts = [_column(cells, name) for name in ("center_part", "range_part", "cross_part")]
    runs = ([row[name] for row in history] for name in _HISTORY)
    means = {
        (kind, j): cell[name]
        for j, cell in enumerate(cells)
        for kind, name in (("own", "mean"), (norm, "usual_mean"))
        if ON_AVERAGE in (cell["reading"] or "")
    }
    flags = [bool(cell["flagged"]) for cell in cells]
    return {
        "intervals": templates.unit_intervals_rows(values, bounds, flags, means),
        "parts": templates.parts_rows(values, parts),
        "interactions": templates.interactions_rows(values, pairs) if len(cells) > 1 else [],
        "runs": templates.across_runs_rows(*runs) if len(history) > 1 else [],
    }
