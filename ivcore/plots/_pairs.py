"""The intervals in all pairs of variables."""

from collections.abc import Sequence
from itertools import combinations

import altair as alt
import numpy as np

from ivcore._cutoffs.detection import Detection
from ivcore._intervals.data import IntervalData
from ivcore._support.errors import DataError
from ivcore.plots._frame import PADDING, Chart, Row, framed, layer, layered, scale_of, tooltip
from ivcore.plots._intervals import ruler_of, shown_units
from ivcore.plots._style import GRID, MUTED, VERDICT_COLORS, WIDTH
from ivcore.plots._text import bound, printable, shortened

_MOST_VARIABLES, _MOST_UNITS = 8, 150
_MARGIN = 0.05  # of a panel
_SIDES = ("left", "right", "bottom", "top")


def pairs(
    data: IntervalData,
    detection: Detection | None = None,
    variables: Sequence[str] | None = None,
    *,
    width: int = WIDTH,
) -> Chart:
    """`rectangles` for each pair of the first eight variables, or of those given.

    Examples:
        >>> from ivcore import example_data, plots
        >>> chart = plots.pairs(example_data())
    """
    wanted = list(data.variables if variables is None else variables)
    if len(wanted) < 2:
        raise DataError("a plot of pairs needs at least two variables")
    data = data._source.take(variables=wanted[:_MOST_VARIABLES])
    shown, note = shown_units(data, detection, _MOST_UNITS)
    p, side = data.n_variables, width - 2 * PADDING
    bounds = np.stack([data.lower[shown], data.upper[shown]])
    places, names = np.empty(bounds.shape), []
    for j, name in enumerate(data.variables):
        values = bounds[..., j][np.isfinite(bounds[..., j])]
        share = ruler_of(values).share(bounds[..., j].ravel()).reshape(2, -1)
        places[..., j] = _MARGIN + (1 - 2 * _MARGIN) * share
        ends = [bound(x, np.ptp(values)) for x in (values.min(), values.max())] if values.size else []
        text = shortened(name, side / p - 4)
        names.append({"x": j + 0.5, "y": p - j - 0.5, "text": text, "ends": " to ".join(ends)})
    rows: list[Row] = []
    for a, b in combinations(range(p), 2):
        for i in np.flatnonzero(~np.isnan(bounds[0][:, [a, b]]).any(axis=1)).tolist():
            corners = np.r_[a + places[:, i, a], p - 1 - b + places[:, i, b]].round(4).tolist()
            rows.append(
                {
                    "unit": str(data.units[shown[i]]),
                    "verdict": str(detection.verdict[shown[i]]) if detection else "regular",
                    "pair": printable(f"{data.variables[b]} against {data.variables[a]}"),
                    **dict(zip(("x", "x2", "y", "y2"), corners, strict=True)),
                    **dict(zip(_SIDES, np.r_[bounds[:, i, a], bounds[:, i, b]].tolist(), strict=True)),
                }
            )
    scale = alt.Scale(domain=[0, p], nice=False)
    x, y = alt.X("x:Q", axis=None, scale=scale), alt.Y("y:Q", axis=None, scale=scale)
    panels = [{"x": a, "x2": a + 1, "y": p - 1 - b, "y2": p - b} for a, b in combinations(range(p), 2)]
    boxes = alt.Chart().mark_rect(
        filled=False,
        strokeWidth=1.2,
        strokeCap="square",  # so that single numbers still show
        strokeOpacity=alt.ExprRef("datum.verdict == 'regular' ? 0.35 : 0.9"),
    )
    colors = alt.Stroke("verdict:N", scale=scale_of(VERDICT_COLORS), title=None)
    about = tooltip("unit", *["verdict"] * bool(detection), "pair", **{each: each for each in _SIDES})
    chart = layered(
        rows,
        layer(panels).mark_rect(filled=False, stroke=GRID).encode(x, y, x2="x2:Q", y2="y2:Q"),
        boxes.encode(x, y, colors if detection else colors.legend(None), x2="x2:Q", y2="y2:Q", tooltip=about),
        layer(names).mark_text(dy=-7, fontWeight="bold").encode(x, y, text="text:N"),
        layer(names).mark_text(dy=7, fontSize=10, color=MUTED, limit=side / p).encode(x, y, text="ends:N"),
        height=side,
    )
    how = "A panel has the variable above it across, and the one to its right upwards."
    rest = f"The first {p} of {len(wanted)} variables." if p < len(wanted) else ""
    return framed(chart, "All pairs of variables", [how, note, rest], width)
