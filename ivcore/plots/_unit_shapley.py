"""One unit's Shapley values, split by part and by pair of variables."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np

from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats
from ivcore.plots._choice import UnitValues, leading_note
from ivcore.plots._frame import SHAPLEY, Chart, Row, framed, layered, name_axis, scale_of, tooltip
from ivcore.plots._matrices import COLORS, square, squares
from ivcore.plots._style import INK, WIDTH
from ivcore.plots._text import NUMBER, figure, printable

_PARTS = {"centre": "#3B4856", "range": "#A9B8C6", "cross": "#C9A227"}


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
    colors, rows = shapley.colors, []
    for rank, (j, variable) in enumerate(shapley.leading().items()):
        total = float(shapley.values[j])
        if math.isnan(total):
            continue
        shared = {
            "unit": str(shapley.unit),
            "variable": printable(variable),
            "rank": rank,
            "of": len(colors),
            "color": colors[variable],
        }
        for part, table in zip(_PARTS, tables, strict=True):
            rows.append(
                {**shared, "part": part, "value": float(table[j]), "total": total, "text": figure(total)}
            )
    return rows


def parts_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    y = alt.Y(
        "variable:N",
        sort=alt.EncodingSortField("rank", op="min"),
        scale=alt.Scale(paddingInner=0.25),
        axis=name_axis((row["variable"] for row in rows), width),
    )
    x: dict[str, Any] = {
        "title": SHAPLEY,
        "axis": alt.Axis(format=NUMBER, tickCount=width // 90, labelOverlap="greedy"),
        "scale": alt.Scale(nice=False, padding=8),
    }
    color = alt.Color("part:N", title=None, scale=scale_of(_PARTS))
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
    return framed(chart, "Position or width?", [how, sums, leading_note(rows)], width, unit)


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
    return framed(chart, "Variables in pairs", [how, COLORS, leading_note(rows)], width, unit)
