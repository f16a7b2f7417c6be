"""One unit's intervals beside the typical and the expected ones."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import altair as alt
import numpy as np

from ivcore._baseline.residuals import Residuals
from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats
from ivcore.plots._choice import UnitValues, leading_note
from ivcore.plots._frame import Chart, Row, framed, layered, tooltip
from ivcore.plots._style import INK, MUTED, OTHER, WIDTH
from ivcore.plots._text import bound, figure, printable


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
    kinds = {
        "own": (own._source.lower[0], own._source.upper[0]),
        "expected": (
            np.clip(cells.expected_lower[0], *extremes),
            np.clip(cells.expected_upper[0], *extremes),
        ),
    }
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
    colors, rows = shapley.colors, []
    for rank, (j, variable) in enumerate(shapley.leading().items()):
        ends = np.array([[lower[j], upper[j]] for lower, upper in kinds.values()])
        low, span = float(np.nanmin(ends)), float(np.nanmax(ends) - np.nanmin(ends))
        value, flagged = float(shapley.values[j]), flags[j]
        remark = "missing" if math.isnan(value) else f"adds {figure(value)}" + ", flagged" * flagged
        shared = {
            "unit": str(shapley.unit),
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
                    "text": " to ".join(
                        bound(x, min(span, 10 * (upper - lower)) or span)
                        for x in dict.fromkeys((lower, upper))
                    ),
                }
                if span and means and (mean := means.get((kind, j))) is not None:
                    interval |= {"mean": mean, "at": round((mean - low) / span, 4)}
                    interval["text"] += f", mean {bound(mean, span / 10)}"
            color = {"own": colors[variable], "expected": "white"}.get(
                kind, MUTED if lower == upper else OTHER
            )
            rows.append({**shared, "kind": kind, "line": 5 * rank + k + 1, "color": color, **interval})
    return rows


def unit_intervals_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    lines = max((row["line"] for row in rows), default=3)
    y = alt.Y("line:Q", axis=None, scale=alt.Scale(domain=[lines + 0.5, -0.5], nice=False))
    base = alt.Chart().encode(y=y, tooltip=tooltip("unit", "variable", "kind", lower="lower", upper="upper"))
    heads = base.transform_filter("datum.kind == 'own'")
    x = alt.X("start:Q", axis=None, scale=alt.Scale(domain=[0, 1]))
    bars = base.transform_filter("isValid(datum.start)").transform_calculate(
        stop="max(datum.end, datum.start + 5 / width)"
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
        base.transform_filter("isValid(datum.at)")
        .mark_point(shape="diamond", size=60, fill="white", stroke=INK, opacity=1)
        .encode(
            x=alt.X("at:Q", axis=None, scale=alt.Scale(domain=[0, 1])),
            tooltip=tooltip("unit", "variable", "kind", mean="mean"),
        ),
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
    norm = "usual" if any(row["kind"] == "usual" for row in rows) else "typical"
    meaning = "what the baseline has learnt" if norm == "usual" else "the average of the units in the fit"
    how = f"Expected is what the unit's other variables suggest; {norm} is {meaning}."
    notes = [how, "Each variable has its own scale.", leading_note(rows)]
    return framed(chart, f"Own, expected and {norm} intervals", notes, width, unit)
