"""Tables of coloured squares."""

from collections.abc import Hashable, Iterable, Sequence

import altair as alt
import numpy as np

from ivcore._estimate import Estimate
from ivcore._explanations.shapley import Explanation
from ivcore.plots._choice import chosen_units, largest, variables_note, weights
from ivcore.plots._frame import Chart, Row, framed, layered, name_axis, tooltip
from ivcore.plots._style import DIVERGING, OTHER, WIDTH, name_room
from ivcore.plots._text import figure, printable, text_width

COLORS = "Red adds to the distance, blue takes from it."


def heat_map(
    explanation: Explanation, units: Iterable[Hashable] | None = None, *, width: int = WIDTH
) -> Chart:
    """Shapley values by unit and variable, by default for the farthest 15 units.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.heat_map(explanation, ["site 7", "site 8"])
    """
    shown, note = chosen_units(explanation, units, 15)
    values = explanation.values[shown]
    columns = np.sort(largest(weights(values), _most_columns(width))).tolist()
    peaks = np.abs(np.nan_to_num(values)).max(axis=1)
    # One wild unit must neither bleach the other rows nor saturate all of its own.
    peaks = np.maximum(peaks / 3, max(min(peaks.max(), 2 * np.median(peaks)), 1))
    names = list(enumerate(printable(explanation.variables[j]) for j in columns))
    rows = []
    for i, (row, own) in enumerate(zip(shown.tolist(), values[:, columns], strict=True)):
        unit, peak = explanation.units[row], float(peaks[i])
        for name, value in zip(names, own.tolist(), strict=True):
            rows.append({"unit": str(unit), **square((i, printable(unit)), name, value, peak)})
    about = [*tooltip("unit"), alt.Tooltip("column:N", title="variable"), *tooltip(value="adds")]
    missing = "Grey is missing." if np.isnan(values).any() else ""
    notes = [note, variables_note(len(columns), values.shape[1]), COLORS, missing]
    chart = squares(rows, width, about)
    return framed(chart, "What each variable adds to each unit's distance", notes, width)


def correlations(estimate: Estimate, *, width: int = WIDTH) -> Chart:
    """The correlations of an estimate; they are robust if it is a fitted model's `estimate_`.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> chart = plots.correlations(IMCD(random_state=0).fit(data).estimate_)
    """
    matrix = estimate.correlation
    p = len(matrix)
    names = list(map(printable, estimate._names))
    columns = np.sort(largest(np.abs(matrix - np.eye(p)).max(axis=1), _most_columns(width))).tolist()
    rows = [
        square((a, names[a]), (b, names[b]), float(matrix[a, b]), 1)
        | {"text": f"{matrix[a, b]:z.2f}".replace("-", "−")}
        for a in columns
        for b in columns
    ]
    note = f"The {len(columns)} of {p} variables with the strongest correlations." if len(columns) < p else ""
    chart = squares(rows, width, tooltip("row", "column", value="correlation"), key="Correlation")
    how = "Red pairs rise together; in blue pairs one falls as the other rises."
    return framed(chart, "How the variables move together", [how, note], width)


def square(row: tuple[int, str], column: tuple[int, str], value: float, peak: float) -> Row:
    """A square from its row's and its column's rank and name. A value of `peak` gets the strongest colour."""
    known = not np.isnan(value)
    return {
        "row_rank": row[0],
        "row": row[1],
        "column_rank": column[0],
        "column": column[1],
        "value": value if known else None,
        "shade": round(min(max(value / peak, -1), 1), 3) if known else 0,
        "text": figure(value) if known else "",
    }


def squares(
    rows: Sequence[Row], width: int, about: list[alt.Tooltip], key: str | None = None
) -> alt.LayerChart:
    """Rows from `square`. A figure is printed if its square has room."""
    names = {row["column"] for row in rows}
    margin = min(max((text_width(row["row"]) for row in rows), default=0), name_room(width))
    step = (width - margin - 24) / max(len(names), 1)
    upright = max(map(text_width, names), default=0) < step - 4
    axis = name_axis(names, width, labelAngle=0 if upright else -90)
    row_axis = name_axis((row["row"] for row in rows), width)
    base = alt.Chart().encode(
        x=alt.X("column:N", sort=alt.EncodingSortField("column_rank", op="min"), axis=axis),
        y=alt.Y("row:N", sort=alt.EncodingSortField("row_rank", op="min"), axis=row_axis),
        tooltip=about,
    )
    scale = alt.Scale(domain=[-1, 0, 1], range=list(DIVERGING), interpolate="rgb")
    legend = alt.Legend(title=key, gradientLength=140, gradientThickness=10, values=[-1, 0, 1], format="d")
    color = alt.Color("shade:Q", scale=scale, legend=legend if key else None)
    # In small squares, only the figures that stand out.
    room = step - 1 if step >= 18 else 0
    fits = f"length(datum.text) * 4.6 <= {room:.0f} && abs(datum.shade) >= {0 if step >= 30 else 0.3}"
    return layered(
        rows,
        base.transform_filter("isValid(datum.value)").mark_rect(stroke="white").encode(color=color),
        base.transform_filter("!isValid(datum.value)").mark_rect(stroke="white", color=OTHER),
        base.transform_filter(fits).mark_text(fontSize=10 if step >= 30 else 9).encode(text="text:N"),
        height=alt.Step(min(max(step, 16), 26)),
    )


def _most_columns(width: int) -> int:
    return min((width - name_room(width) - 24) // 14, 30)
