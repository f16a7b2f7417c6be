"""Plots of one unit.

Each is a `*_rows` function, which is cheap and gives plain JSON values, and a `*_chart` function. Without
`unit=`, a chart has one dataset and nothing else that is the unit's own, so a page can swap its rows.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import altair as alt
import numpy as np

from ivcore._arrays import Floats
from ivcore.cells import Cells
from ivcore.data import IntervalData
from ivcore.errors import DataError
from ivcore.plots._choice import largest, variables_note
from ivcore.plots._frame import (
    DISTANCE,
    SHAPLEY,
    Chart,
    Row,
    framed,
    layered,
    name_axis,
    tooltip,
    verdict_channels,
)
from ivcore.plots._text import NUMBER, bound, figure, printable, shortened
from ivcore.plots.matrices import COLORS, square, squares
from ivcore.plots.style import INK, MUTED, OTHER, VERDICT_COLORS, WIDTH, variable_colors
from ivcore.shapley import Explanation

MOST_VARIABLES = 12
MOST_RUNS = 60
_PARTS = {"centre": "#3B4856", "range": "#A9B8C6", "cross": "#C9A227"}
_EXTREMES: WeakKeyDictionary[IntervalData, tuple[Floats, Floats]] = WeakKeyDictionary()

Cutoffs = float | Sequence[float | None] | None
"""One cutoff for all runs, or one for each."""


def parts(explanation: Explanation, unit: Hashable, *, width: int = WIDTH) -> Chart:
    """The unit's Shapley values, split into their centre, range and cross parts."""
    return parts_chart(parts_rows(explanation, unit), width=width, unit=unit)


def interactions(explanation: Explanation, unit: Hashable, *, width: int = WIDTH) -> Chart:
    """The unit's interaction indices, for each pair of variables."""
    return interactions_chart(interactions_rows(explanation, unit), width=width, unit=unit)


def unit_intervals(
    explanation: Explanation, unit: Hashable, cell_level: float = 0.99, *, width: int = WIDTH
) -> Chart:
    """The unit's intervals beside the typical ones, and those that its other variables suggest."""
    return unit_intervals_chart(unit_intervals_rows(explanation, unit, cell_level), width=width, unit=unit)


def across_runs(
    run_ids: Sequence[object],
    distance2: Sequence[float | None],
    verdicts: Sequence[str | None],
    mild: Cutoffs = None,
    extreme: Cutoffs = None,
    *,
    unit: Hashable = None,
    width: int = WIDTH,
) -> Chart:
    """One unit's distance in each run, oldest first. It is None in a run that lacks the unit."""
    return across_runs_chart(
        across_runs_rows(run_ids, distance2, verdicts, mild, extreme, unit=unit), width=width, unit=unit
    )


def parts_rows(explanation: Explanation, unit: Hashable) -> list[Row]:
    row, columns = _leading(explanation, unit)
    tables = (explanation.center_part, explanation.range_part, explanation.cross_part)
    colors, rows = variable_colors(explanation.variables), []
    for rank, j in enumerate(columns):
        variable, total = explanation.variables[j], float(explanation.values[row, j])
        if math.isnan(total):
            continue
        shared = {
            "unit": str(unit),
            "variable": printable(variable),
            "rank": rank,
            "of": len(colors),
            "color": colors[variable],
        }
        for part, table in zip(_PARTS, tables, strict=True):
            rows.append(
                {**shared, "part": part, "value": float(table[row, j]), "total": total, "text": figure(total)}
            )
    return rows


def parts_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    y = alt.Y(
        "variable:N",
        sort=alt.EncodingSortField("rank", op="min"),
        scale=alt.Scale(paddingInner=0.25),
        axis=name_axis(width),
    )
    x: dict[str, Any] = {
        "title": SHAPLEY,
        "axis": alt.Axis(format=NUMBER, tickCount=width // 90, labelOverlap="greedy"),
        "scale": alt.Scale(nice=False, padding=8),
    }
    color = alt.Color("part:N", title=None, scale=alt.Scale(domain=list(_PARTS), range=list(_PARTS.values())))
    totals = (
        alt.Chart()
        .transform_filter("datum.part == 'centre'")
        .encode(y=y, tooltip=tooltip("unit", "variable", total="adds in all"))
    )
    chart = layered(
        rows,
        alt.Chart()
        .mark_bar()
        .encode(
            x=alt.X("value:Q", **x),
            y=y,
            color=color,
            tooltip=tooltip("unit", "variable", "part", value="adds"),
        ),
        alt.Chart().transform_aggregate(n="count()").mark_rule(color=INK).encode(x=alt.datum(0)),
        totals.mark_point(
            shape="diamond",
            size=80,
            stroke="white",
            strokeWidth=1,
            opacity=1,
            fill=alt.ExprRef("datum.color"),
        ).encode(x=alt.X("total:Q", **x)),
        totals.mark_text(align="left", dx=6).encode(x=alt.value("width"), text="text:N"),
        height=alt.Step(24),
    )
    how = "Centre is where the interval lies, range is how wide it is, and cross is the two together."
    sums = "The diamond and the figure give their sum."
    return framed(chart, _titled("Position or width?", unit), [how, sums, _note(rows)], width)


def interactions_rows(explanation: Explanation, unit: Hashable) -> list[Row]:
    _, columns = _leading(explanation, unit)
    matrix = explanation.interactions(unit)[np.ix_(columns, columns)]
    names = list(enumerate(printable(explanation.variables[j]) for j in columns))
    peak = float(np.nanmax(np.abs(matrix), initial=0)) or 1.0
    shared = {"unit": str(unit), "of": len(explanation.variables)}
    return [shared | square(a, b, float(matrix[a[0], b[0]]), peak) for a in names for b in names]


def interactions_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    chart = squares(rows, width, tooltip("unit", "row", "column", value="interaction"))
    how = "Each variable's Shapley value is split along its row, among its pairs with the others."
    return framed(chart, _titled("Variables in pairs", unit), [how, COLORS, _note(rows)], width)


def unit_intervals_rows(explanation: Explanation, unit: Hashable, cell_level: float = 0.99) -> list[Row]:
    """Three rows a variable. `start` and `end` place `lower` and `upper` on the variable's own scale."""
    row, columns = _leading(explanation, unit)
    data, estimate = explanation.data, explanation.estimate
    cells = Cells.of(
        estimate,
        IntervalData(
            data.lower[row : row + 1], data.upper[row : row + 1], (unit,), data.variables, data.latent
        ),
        cell_level,
    )
    if data not in _EXTREMES:
        _EXTREMES[data] = np.fmin.reduce(data.lower, axis=0), np.fmax.reduce(data.upper, axis=0)
    kinds = {
        "own": (data.lower[row], data.upper[row]),
        "expected": (
            np.clip(cells.expected_lower[0], *_EXTREMES[data]),
            np.clip(cells.expected_upper[0], *_EXTREMES[data]),
        ),
        "typical": (estimate.center - estimate.range / 2, estimate.center + estimate.range / 2),
    }
    colors, rows = variable_colors(data.variables), []
    for rank, j in enumerate(columns):
        variable, flagged = data.variables[j], bool(cells.flagged[0, j])
        ends = np.array([[lower[j], upper[j]] for lower, upper in kinds.values()])
        low, span = float(np.nanmin(ends)), float(np.nanmax(ends) - np.nanmin(ends))
        value = float(explanation.values[row, j])
        remark = "missing" if math.isnan(value) else f"adds {figure(value)}" + ", outlying" * flagged
        shared = {
            "unit": str(unit),
            "variable": printable(variable),
            "of": len(colors),
            "flagged": flagged,
            "remark": remark,
        }
        for k, (kind, (lower, upper)) in enumerate(zip(kinds, ends.tolist(), strict=True)):
            interval: Row = {"lower": None, "upper": None, "start": None, "end": None, "text": "no value"}
            if not math.isnan(lower):
                start, end = ((bound_ - low) / span if span else 0.5 for bound_ in (lower, upper))
                interval = {
                    "lower": lower,
                    "upper": upper,
                    "start": round(start, 4),
                    "end": round(end, 4),
                    "text": f"{bound(lower, span)} to {bound(upper, span)}",
                }
            color = {"own": colors[variable], "expected": "white", "typical": OTHER}[kind]
            rows.append({**shared, "kind": kind, "line": 5 * rank + k + 1, "color": color, **interval})
    return rows


def unit_intervals_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    lines = max((row["line"] for row in rows), default=3)
    y = alt.Y("line:Q", axis=None, scale=alt.Scale(domain=[lines + 0.5, -0.5], nice=False))
    base = alt.Chart().encode(y=y, tooltip=tooltip("unit", "variable", "kind", lower="lower", upper="upper"))
    heads = base.transform_filter("datum.kind == 'own'")
    x = alt.X("start:Q", axis=None, scale=alt.Scale(domain=[0, 1]))
    bars = base.transform_filter("isValid(datum.start)").transform_calculate(
        stop="max(datum.end, datum.start + 0.006)"
    )
    weight = alt.ExprRef("datum.flagged ? 'bold' : 'normal'")
    chart = layered(
        rows,
        bars.mark_bar(
            height=8,
            fill=alt.ExprRef("datum.color"),
            stroke=alt.ExprRef(f"datum.kind == 'expected' ? '{INK}' : datum.color"),
            strokeWidth=1,
        ).encode(x=x, x2="stop:Q"),
        base.mark_text(align="left", dx=-52, fontSize=10, color=MUTED).encode(x=alt.value(0), text="kind:N"),
        base.mark_text(align="left", dx=8, fontSize=10).encode(x=alt.value("width"), text="text:N"),
        heads.mark_text(
            align="left", dx=-52, dy=-14, fontWeight="bold", limit=alt.ExprRef("width + 52")
        ).encode(x=alt.value(0), text="variable:N"),
        heads.mark_text(align="left", dx=8, dy=-14, fontSize=10, fontWeight=weight).encode(
            x=alt.value("width"), text="remark:N"
        ),
        height=12 * (lines + 1),
    )
    how = "Expected is what the unit's other variables suggest; typical is the average regular unit."
    return framed(
        chart,
        _titled("Own, expected and typical intervals", unit),
        [how, "Each variable has its own scale.", _note(rows)],
        width,
    )


def across_runs_rows(
    run_ids: Sequence[object],
    distance2: Sequence[float | None],
    verdicts: Sequence[str | None],
    mild: Cutoffs = None,
    extreme: Cutoffs = None,
    *,
    unit: Hashable = None,
) -> list[Row]:
    """The last `MOST_RUNS` runs. `y` is the distance, raised from zero so that a log scale can show it."""
    n = len(run_ids)
    cutoffs = [
        np.full(n, each, dtype=float) if np.ndim(np.asarray(each)) == 0 else np.array(each, dtype=float)
        for each in (mild, extreme)
    ]
    if {len(distance2), len(verdicts), *map(len, cutoffs)} != {n}:
        raise DataError(f"give a distance, a verdict and any cutoffs for each of the {n} runs")
    rows = []
    for i in range(max(n - MOST_RUNS, 0), n):
        value = _finite(distance2[i])
        rows.append(
            {
                **({} if unit is None else {"unit": str(unit)}),
                "run": printable(run_ids[i]),
                "rank": i,
                "of": n,
                "distance2": value,
                "y": None if value is None else max(value, 0.01),
                "verdict": None if verdicts[i] is None else str(verdicts[i]),
                "mild": _finite(cutoffs[0][i]) or None,
                "extreme": _finite(cutoffs[1][i]) or None,
            }
        )
    return rows


def across_runs_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    heights = [row[field] for row in rows for field in ("y", "mild", "extreme") if row[field]]
    is_log = bool(heights) and max(heights) > 100 * max(min(heights), 1)
    longest = max((len(row["run"]) for row in rows), default=0)
    axis = alt.Axis(
        labelAngle=0 if longest < 8 else -90, labelOverlap="greedy", labelLimit=120, labelSeparation=2
    )
    x = alt.X(
        "run:N",
        title="Run",
        sort=alt.EncodingSortField("rank", op="min"),
        scale=alt.Scale(type="band", padding=0),
        axis=axis,
    )
    y: dict[str, Any] = {
        "title": DISTANCE + ", log scale" * is_log,
        "scale": alt.Scale(type="log" if is_log else "linear"),
        "axis": alt.Axis(format=NUMBER, tickCount=5, labelOverlap="greedy"),
    }
    base = alt.Chart().encode(x=x)
    known = base.transform_filter("isValid(datum.y)").encode(y=alt.Y("y:Q", **y))
    cutoffs = [
        base.transform_filter(f"isValid(datum.{name})")
        .mark_rule(
            color=VERDICT_COLORS[name],
            strokeDash=dash,
            xOffset=alt.ExprRef("-bandwidth('x') / 2"),
            x2Offset=alt.ExprRef("bandwidth('x') / 2"),
        )
        .encode(x2="run:N", y=alt.Y(f"{name}:Q", **y))
        for name, dash in (("mild", [5, 3]), ("extreme", [1, 0]))
    ]
    chart = layered(
        rows,
        base.mark_rule(opacity=0),  # keeps a place for the runs that lack the unit
        *cutoffs,
        known.mark_line(color=MUTED, strokeWidth=1),
        known.mark_point(filled=True, size=70, opacity=1).encode(
            **verdict_channels(), tooltip=tooltip("run", "verdict", distance2="distance")
        ),
        height=170,
    )
    notes = [
        "The dashed line is the mild cutoff, the solid red one the extreme."
        if any(row["mild"] or row["extreme"] for row in rows)
        else "",
        f"The last {len(rows)} of {rows[0]['of']:,} runs." if rows and rows[0]["of"] > len(rows) else "",
    ]
    return framed(chart, _titled("Distance from run to run", unit), notes, width)


def _leading(explanation: Explanation, unit: Hashable) -> tuple[int, list[int]]:
    """The unit's row, and the columns that matter most to it, from the highest Shapley value down."""
    row = explanation.data.row_of(unit)
    values = explanation.values[row]
    columns = largest(np.abs(values), MOST_VARIABLES)
    return row, columns[largest(values[columns], len(columns))].tolist()


def _note(rows: Sequence[Row]) -> str:
    return variables_note(MOST_VARIABLES, rows[0]["of"]) if rows else ""


def _titled(title: str, unit: Hashable) -> str:
    return title if unit is None else f"{shortened(unit, 220)}: {title[0].lower()}{title[1:]}"


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
