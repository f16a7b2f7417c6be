"""The plots of one unit. Each has two halves, for ivflow's report: a chart, laid out once, and a unit's rows.

A `*_rows` function is cheap and gives plain JSON values. Without `unit=`, a `*_chart` has one dataset and
nothing else that belongs to the unit, so a page can swap its rows.

This module changes with the report. Other programs should use the functions in `ivcore.plots`.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import altair as alt
import numpy as np

from ivcore._baseline.residuals import Residuals
from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats
from ivcore._support.errors import DataError
from ivcore.plots._choice import largest, variables_note
from ivcore.plots._frame import Chart, Row, framed, layered, name_axis, scale_of, tooltip, verdict_channels
from ivcore.plots._matrices import COLORS, square, squares
from ivcore.plots._style import INK, MUTED, OTHER, VERDICT_COLORS, WIDTH, variable_colors
from ivcore.plots._text import DISTANCE, NUMBER, SHAPLEY, bound, figure, printable

_MOST_VARIABLES = 12
_MOST_RUNS = 60
_PARTS = {"centre": "#3B4856", "range": "#A9B8C6", "cross": "#C9A227"}

Cutoffs = float | Sequence[float | None] | None
"""One cutoff for all runs, or one for each."""


@dataclass(frozen=True)
class UnitValues:
    """One unit's Shapley values, which decide the variables that its plots show."""

    unit: Hashable
    colors: Mapping[str, str]
    """Its variables, in the order of `values`, each with its colour."""
    values: Floats

    @classmethod
    def of(cls, explanation: Explanation, unit: Hashable) -> Self:
        row = explanation.data.row_of(unit)
        return cls(unit, variable_colors(explanation.variables), explanation.values[row])

    def leading(self) -> dict[int, str]:
        """The variables that matter most, by position, from the highest Shapley value down."""
        columns, names = largest(np.abs(self.values), _MOST_VARIABLES), list(self.colors)
        return {j: names[j] for j in columns[largest(self.values[columns], len(columns))].tolist()}

    def row(self, variable: str) -> Row:
        """The fields that each row about this variable has. `of` is the number of all variables."""
        return {"unit": str(self.unit), "variable": printable(variable), "of": len(self.colors)}


def _leading_note(rows: Sequence[Row]) -> str:
    """Says if `leading` left some variables out."""
    return variables_note(_MOST_VARIABLES, rows[0]["of"]) if rows else ""


def unit_intervals(
    explanation: Explanation, unit: Hashable, cell_level: float = 0.99, *, width: int = WIDTH
) -> Chart:
    """The unit's intervals beside the typical ones, and those that its other variables suggest.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.unit_intervals(explanation, "site 7")
    """
    data, estimate = explanation.data, explanation.estimate
    own = data.take([data.row_of(unit)])
    cells = replace(explanation, data=own).cells(cell_level)
    extremes = np.fmin.reduce(data._source.lower), np.fmax.reduce(data._source.upper)
    expected = np.clip(cells.expected_lower[0], *extremes), np.clip(cells.expected_upper[0], *extremes)
    kinds = {"own": (own._source.lower[0], own._source.upper[0]), "expected": expected}
    if isinstance(own, Residuals):
        kinds["usual"] = own.usual_lower[0], own.usual_upper[0]
    else:
        kinds["typical"] = estimate.center - estimate.range / 2, estimate.center + estimate.range / 2
    rows = unit_intervals_rows(UnitValues.of(explanation, unit), kinds, cells.flagged[0].tolist())
    return unit_intervals_chart(rows, width=width, unit=unit)


def unit_intervals_rows(
    shapley: UnitValues,
    kinds: Mapping[str, tuple[Floats, Floats]],
    flags: Sequence[bool],
    means: Mapping[tuple[str, int], float] | None = None,
) -> list[Row]:
    """Three rows a variable. `start` and `end` place `lower` and `upper` on the variable's own scale.

    `kinds` has the lower and the upper bounds that are its own, expected, and typical or usual.
    `means` are drawn too; their keys are a kind and a variable's position.
    """
    rows = []
    for rank, (j, variable) in enumerate(shapley.leading().items()):
        ends = np.array([[lower[j], upper[j]] for lower, upper in kinds.values()])
        low, span = float(np.nanmin(ends)), float(np.nanmax(ends) - np.nanmin(ends))
        value, flagged = float(shapley.values[j]), flags[j]
        remark = "missing" if math.isnan(value) else f"adds {figure(value)}" + ", flagged" * flagged
        shared = shapley.row(variable) | {"flagged": flagged, "remark": remark}
        colors = {"own": shapley.colors[variable], "expected": "white"}
        for k, (kind, (lower, upper)) in enumerate(zip(kinds, ends.tolist(), strict=True)):
            color = colors.get(kind, MUTED if lower == upper else OTHER)
            interval = _interval(lower, upper, means.get((kind, j)) if means else None, low, span)
            rows.append({**shared, "kind": kind, "line": 5 * rank + k + 1, "color": color, **interval})
    return rows


def _interval(lower: float, upper: float, mean: float | None, low: float, span: float) -> Row:
    """Its figures, and their places on a scale that runs from `low` to `low + span`."""
    if math.isnan(lower):
        return {"lower": None, "upper": None, "start": None, "end": None, "text": "no value"}
    start, end = (round((x - low) / span, 4) if span else 0.5 for x in (lower, upper))
    precision = min(span, 10 * (upper - lower)) or span
    text = " to ".join(bound(x, precision) for x in dict.fromkeys((lower, upper)))
    row = {"lower": lower, "upper": upper, "start": start, "end": end, "text": text}
    if span and mean is not None:
        text += f", mean {bound(mean, span / 10)}"
        row |= {"mean": mean, "at": round((mean - low) / span, 4), "text": text}
    return row


def unit_intervals_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    lines = max((row["line"] for row in rows), default=3)
    y = alt.Y("line:Q", axis=None, scale=alt.Scale(domain=[lines + 0.5, -0.5], nice=False))
    base = alt.Chart().encode(y=y, tooltip=tooltip("unit", "variable", "kind", lower="lower", upper="upper"))
    shares: dict[str, Any] = {"axis": None, "scale": alt.Scale(domain=[0, 1])}
    bars = base.transform_filter("isValid(datum.start)").encode(x=alt.X("start:Q", **shares), x2="stop:Q")
    bars = bars.transform_calculate(stop="max(datum.end, datum.start + 5 / width)")
    edge = alt.ExprRef(f"datum.kind == 'expected' ? '{INK}' : datum.color")
    about_mean = tooltip("unit", "variable", "kind", mean="mean")
    means = base.transform_filter("isValid(datum.at)").encode(x=alt.X("at:Q", **shares), tooltip=about_mean)
    heads = base.transform_filter("datum.kind == 'own'")
    names = heads.encode(x=alt.value(0), text="variable:N")
    remarks = heads.encode(x=alt.value("width"), text="remark:N")
    weight = alt.ExprRef("datum.flagged ? 'bold' : 'normal'")
    chart = layered(
        rows,
        bars.mark_bar(height=8, fill=alt.ExprRef("datum.color"), stroke=edge, strokeWidth=1),
        means.mark_point(shape="diamond", size=60, fill="white", stroke=INK, opacity=1),
        base.mark_text(align="left", dx=-52, fontSize=10, color=MUTED).encode(x=alt.value(0), text="kind:N"),
        base.mark_text(align="left", dx=8, fontSize=10).encode(x=alt.value("width"), text="text:N"),
        names.mark_text(align="left", dx=-52, dy=-14, fontWeight="bold", limit=alt.ExprRef("width + 52")),
        remarks.mark_text(align="left", dx=8, dy=-14, fontSize=10, fontWeight=weight),
        height=12 * (lines + 1),
    )
    norm = "usual" if any(row["kind"] == "usual" for row in rows) else "typical"
    meaning = "what the baseline has learnt" if norm == "usual" else "the average of the units in the fit"
    how = f"Expected is what the unit's other variables suggest; {norm} is {meaning}."
    notes = [how, "Each variable has its own scale.", _leading_note(rows)]
    return framed(chart, f"Own, expected and {norm} intervals", notes, width, unit)


def parts(explanation: Explanation, unit: Hashable, *, width: int = WIDTH) -> Chart:
    """The unit's Shapley values, split into their centre, range and cross parts.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.parts(explanation, "site 7")
    """
    row = explanation.data.row_of(unit)
    tables = explanation.center_part[row], explanation.range_part[row], explanation.cross_part[row]
    return parts_chart(parts_rows(UnitValues.of(explanation, unit), tables), width=width, unit=unit)


def interactions(explanation: Explanation, unit: Hashable, *, width: int = WIDTH) -> Chart:
    """The unit's interaction indices, for each pair of variables.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.interactions(explanation, "site 7")
    """
    shapley, matrix = UnitValues.of(explanation, unit), explanation.interactions(unit)
    names = shapley.leading().items()
    pairs = {(first, second): float(matrix[j, k]) for j, first in names for k, second in names}
    return interactions_chart(interactions_rows(shapley, pairs), width=width, unit=unit)


def parts_rows(shapley: UnitValues, tables: Sequence[Floats]) -> list[Row]:
    """`tables` are the centre, range and cross parts of the values."""
    rows = []
    for rank, (j, variable) in enumerate(shapley.leading().items()):
        if not math.isnan(total := float(shapley.values[j])):
            shared = shapley.row(variable) | {"rank": rank, "color": shapley.colors[variable]}
            for part, table in zip(_PARTS, tables, strict=True):
                figures = {"value": float(table[j]), "total": total, "text": figure(total)}
                rows.append({**shared, "part": part, **figures})
    return rows


def parts_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    names = name_axis((row["variable"] for row in rows), width)
    y = alt.Y("variable:N", sort=alt.EncodingSortField("rank", op="min"), axis=names).scale(paddingInner=0.25)
    axis = alt.Axis(format=NUMBER, tickCount=width // 90, labelOverlap="greedy")
    x: dict[str, Any] = {"title": SHAPLEY, "axis": axis, "scale": alt.Scale(nice=False, padding=8)}
    color = alt.Color("part:N", title=None, scale=scale_of(_PARTS))
    about = tooltip("unit", "variable", "part", value="adds")
    totals = alt.Chart().transform_filter("datum.part == 'centre'")
    totals = totals.encode(alt.X("total:Q", **x), y, tooltip=tooltip("unit", "variable", total="adds in all"))
    fill = alt.ExprRef("datum.color")
    chart = layered(
        rows,
        alt.Chart().mark_bar().encode(alt.X("value:Q", **x), y, color, tooltip=about),
        alt.Chart().transform_aggregate(n="count()").mark_rule(color=INK).encode(x=alt.datum(0)),
        totals.mark_point(shape="diamond", size=80, stroke="white", strokeWidth=1, opacity=1, fill=fill),
        totals.mark_text(align="left", dx=6).encode(x=alt.value("width"), text="text:N"),
        height=alt.Step(24),
    )
    how = "Centre is where the interval lies, range is how wide it is, and cross is the two together."
    sums = "The diamond and the figure give their sum."
    return framed(chart, "Position or width?", [how, sums, _leading_note(rows)], width, unit)


def interactions_rows(shapley: UnitValues, pairs: Mapping[tuple[str, str], float]) -> list[Row]:
    """`pairs` needs only those of the leading variables that the unit has."""
    variables = shapley.leading().values()
    matrix = np.array([[pairs.get((a, b), np.nan) for b in variables] for a in variables])
    names = list(enumerate(map(printable, variables)))
    peak = float(np.nanmax(np.abs(matrix), initial=0)) or 1.0
    shared = {"unit": str(shapley.unit), "of": len(shapley.values)}
    return [shared | square(a, b, float(matrix[a[0], b[0]]), peak) for a in names for b in names]


def interactions_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    chart = squares(rows, width, tooltip("unit", "row", "column", value="interaction"))
    how = "Each variable's Shapley value is split along its row, among its pairs with the others."
    return framed(chart, "Variables in pairs", [how, COLORS, _leading_note(rows)], width, unit)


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
    """One unit's distance in each run, oldest first. It is None in a run that lacks the unit.

    Examples:
        >>> from ivcore import plots
        >>> chart = plots.across_runs([1, 2, 3], [2.1, None, 30.5], ["regular", None, "extreme"], mild=9.3)
    """
    rows = across_runs_rows(run_ids, distance2, verdicts, mild, extreme)
    label = {} if unit is None else {"unit": str(unit)}
    return across_runs_chart([label | row for row in rows], width=width, unit=unit)


def across_runs_rows(
    run_ids: Sequence[object],
    distance2: Sequence[float | None],
    verdicts: Sequence[str | None],
    mild: Cutoffs,
    extreme: Cutoffs,
) -> list[Row]:
    """The last `_MOST_RUNS` runs. `y` is the distance, raised from zero so that a log scale can show it."""
    n = len(run_ids)
    milds, extremes = (
        np.array(each, dtype=float) if np.ndim(np.asarray(each)) else np.full(n, each, dtype=float)
        for each in (mild, extreme)
    )
    if {len(distance2), len(verdicts), len(milds), len(extremes)} != {n}:
        raise DataError(f"give a distance, a verdict and any cutoffs for each of the {n} runs")
    rows = []
    for i in range(max(n - _MOST_RUNS, 0), n):
        value = _finite(distance2[i])
        run = {"run": printable(run_ids[i]), "rank": i, "of": n}
        point = {"distance2": value, "y": None if value is None else max(value, 0.01)}
        verdict = None if verdicts[i] is None else str(verdicts[i])
        cutoffs = {"mild": _finite(milds[i]) or None, "extreme": _finite(extremes[i]) or None}
        rows.append({**run, **point, "verdict": verdict, **cutoffs})
    return rows


def across_runs_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    heights = [row[field] for row in rows for field in ("y", "mild", "extreme") if row[field]]
    is_log = bool(heights) and max(heights) > 100 * max(min(heights), 1)
    angle = -90 if any(len(row["run"]) >= 8 for row in rows) else 0
    axis = alt.Axis(labelAngle=angle, labelOverlap="greedy", labelLimit=120, labelSeparation=2)
    in_order = alt.EncodingSortField("rank", op="min")
    x = alt.X("run:N", title="Run", sort=in_order, scale=alt.Scale(type="band", padding=0), axis=axis)
    y: dict[str, Any] = {
        "title": DISTANCE + ", log scale" * is_log,
        "scale": alt.Scale(type="log" if is_log else "linear"),
        "axis": alt.Axis(format=NUMBER, tickCount=5, labelOverlap="greedy"),
    }
    base = alt.Chart().encode(x=x)
    known = base.transform_filter("isValid(datum.y)").encode(y=alt.Y("y:Q", **y))
    left, right = alt.ExprRef("-bandwidth('x') / 2"), alt.ExprRef("bandwidth('x') / 2")
    cutoffs = [
        base.transform_filter(f"isValid(datum.{name})")
        .mark_rule(color=VERDICT_COLORS[name], strokeDash=dash, xOffset=left, x2Offset=right)
        .encode(x2="run:N", y=alt.Y(f"{name}:Q", **y))
        for name, dash in (("mild", [5, 3]), ("extreme", [1, 0]))
    ]
    about = tooltip("run", "verdict", distance2="distance")
    chart = layered(
        rows,
        base.mark_rule(opacity=0),  # keeps a place for the runs that lack the unit
        *cutoffs,
        known.mark_line(color=MUTED, strokeWidth=1),
        known.mark_point(filled=True, size=70, opacity=1).encode(**verdict_channels(), tooltip=about),
        height=170,
    )
    notes = []
    if any(row["mild"] or row["extreme"] for row in rows):
        notes.append("The dashed line is the mild cutoff, the solid red one the extreme.")
    if rows and rows[0]["of"] > len(rows):
        notes.append(f"The last {len(rows)} of {rows[0]['of']:,} runs.")
    return framed(chart, "Distance from run to run", notes, width, unit)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
