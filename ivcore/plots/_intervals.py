"""The intervals themselves, as rectangles."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import altair as alt
import numpy as np

from ivcore._cutoffs.detection import Detection
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Floats, Ints
from ivcore._support.errors import DataError
from ivcore.plots._choice import evenly, thinned
from ivcore.plots._frame import Chart, framed, layer, layered, scale_of, tooltip, verdict_channels
from ivcore.plots._placing import PLACED, Ruler, point_labels
from ivcore.plots._style import GRID, MUTED, PADDING, VERDICT_COLORS, WIDTH
from ivcore.plots._text import bound, printable, shortened, text_width

_MOST_RECTANGLES, _MOST_STRONG = 400, 8
_MOST_PAIRED_VARIABLES, _MOST_PAIRED_UNITS = 8, 150
_MARGIN = 0.05  # of a panel
_SIDES = {side: side for side in ("left", "right", "bottom", "top")}


def rectangles(
    data: IntervalData, x: str, y: str, detection: Detection | None = None, *, width: int = WIDTH
) -> Chart:
    """Each unit as the rectangle of its intervals in two variables, coloured by its verdict.

    Examples:
        >>> from ivcore import example_data, plots
        >>> chart = plots.rectangles(example_data(), "ozone", "dust")
    """
    data = data._source.take(variables=[x, y])
    shown, note = _shown_units(data, detection, _MOST_RECTANGLES)
    shown, lacking = shown[data.complete[shown]], np.count_nonzero(~data.complete)
    gaps = f"Units that lack either variable ({lacking:,}) are left out." if lacking else ""

    xs, ys = np.array([data.lower[shown], data.center[shown], data.upper[shown]]).T
    rows: list[dict[str, Any]] = []
    for rank, (row, corners) in enumerate(zip(shown.tolist(), np.hstack([xs, ys]).tolist(), strict=True)):
        box = dict(zip(("left", "x", "right", "bottom", "y", "top"), corners, strict=True))
        box |= {"verdict": str(detection.verdict[row])} if detection else {}
        is_strong = rank >= len(shown) - _MOST_STRONG and box.get("verdict", "regular") != "regular"
        rows.append({"unit": str(data.units[row]), **box, "strong": is_strong})
    height = min(max(int(width * 0.6), 260), 420)
    x_ruler, y_ruler = _ruler_of(xs), _ruler_of(ys)
    end_labels = [bound(end, (y_ruler.high - y_ruler.low) * 10) for end in (y_ruler.low, y_ruler.high)]
    margin = int(max(map(text_width, end_labels))) + 16
    x_channel = _channel(x_ruler, x, width - margin - 40, width // 110)
    y_channel = _channel(y_ruler, y, height, 6, minExtent=margin)
    place: dict[str, Any] = {"x": alt.X("x:Q", **x_channel), "y": alt.Y("y:Q", **y_channel)}
    corner = alt.X("left:Q", **x_channel), alt.Y("bottom:Q", **y_channel)
    base = alt.Chart().encode(tooltip=tooltip("unit", *["verdict"] * bool(detection), **_SIDES))
    plain = VERDICT_COLORS["regular"]
    opacity = alt.ExprRef(f"datum.strong ? 0.8 : {min(0.5, 25 / max(len(rows), 1)):.2f}")
    boxes = base.mark_rect(filled=False, strokeWidth=1, color=plain, strokeOpacity=opacity)
    boxes = boxes.encode(*corner, x2="right:Q", y2="top:Q")
    size = alt.ExprRef("datum.strong ? 60 : 16")
    points = base.mark_point(filled=True, color=plain, opacity=0.9, size=size).encode(**place)
    if detection:
        boxes = boxes.encode(stroke=alt.Stroke("verdict:N", scale=scale_of(VERDICT_COLORS), legend=None))
        points = points.encode(**verdict_channels())
    named = [i for i in reversed(range(len(rows))) if rows[i]["strong"]]
    area = (width - margin, height)
    names = point_labels(rows, x_ruler.share(xs[:, 1]), y_ruler.share(ys[:, 1]), area, named).encode(**place)
    # Lines run through the names, so these have a white outline beneath them.
    halo = names.mark_text(**PLACED, stroke="white", strokeWidth=3, strokeJoin="round", aria=False)
    chart = layered(rows, boxes, halo, points, names, height=height).resolve_legend(stroke="independent")
    how = "A rectangle spans a unit's two intervals; the point is its centre."
    return framed(chart, f"{shortened(y, 200)} against {shortened(x, 200)}", [how, note, gaps], width)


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
    data = data._source.take(variables=wanted[:_MOST_PAIRED_VARIABLES])
    shown, note = _shown_units(data, detection, _MOST_PAIRED_UNITS)
    p, side = data.n_variables, width - 2 * PADDING
    bounds = np.stack([data.lower[shown], data.upper[shown]])
    places, names = np.empty(bounds.shape), []
    for j, name in enumerate(data.variables):
        values = bounds[..., j][np.isfinite(bounds[..., j])]
        share = _ruler_of(values).share(bounds[..., j].ravel()).reshape(2, -1)
        places[..., j] = _MARGIN + (1 - 2 * _MARGIN) * share
        ends = [bound(x, np.ptp(values)) for x in (values.min(), values.max())] if values.size else []
        text = shortened(name, side / p - 4)
        names.append({"x": j + 0.5, "y": p - j - 0.5, "text": text, "ends": " to ".join(ends)})
    rows = []
    for a, b in combinations(range(p), 2):
        pair = printable(f"{data.variables[b]} against {data.variables[a]}")
        for i in np.flatnonzero(~np.isnan(bounds[0][:, [a, b]]).any(axis=1)).tolist():
            corners = np.r_[a + places[:, i, a], p - 1 - b + places[:, i, b]].round(4).tolist()
            box = dict(zip(("x", "x2", "y", "y2"), corners, strict=True))
            sides = dict(zip(_SIDES, np.r_[bounds[:, i, a], bounds[:, i, b]].tolist(), strict=True))
            verdict = str(detection.verdict[shown[i]]) if detection else "regular"
            rows.append({"unit": str(data.units[shown[i]]), "verdict": verdict, "pair": pair, **box, **sides})
    scale = alt.Scale(domain=[0, p], nice=False)
    x, y = alt.X("x:Q", axis=None, scale=scale), alt.Y("y:Q", axis=None, scale=scale)
    panels = [{"x": a, "x2": a + 1, "y": p - 1 - b, "y2": p - b} for a, b in combinations(range(p), 2)]
    opacity = alt.ExprRef("datum.verdict == 'regular' ? 0.35 : 0.9")
    # With square caps, single numbers still show.
    boxes = alt.Chart().mark_rect(filled=False, strokeWidth=1.2, strokeCap="square", strokeOpacity=opacity)
    colors = alt.Stroke("verdict:N", scale=scale_of(VERDICT_COLORS), title=None)
    about = tooltip("unit", *["verdict"] * bool(detection), "pair", **_SIDES)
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


def _shown_units(data: IntervalData, detection: Detection | None, most: int) -> tuple[Ints, str]:
    """At most `most` rows, and a note if any are left out."""
    if detection is None:
        shown = evenly(np.arange(n := data.n_units), most)
        return shown, f"Shows a sample of {len(shown)} of {n:,} units." if len(shown) < n else ""
    if detection.units is data.units or list(detection.units) == list(data.units):
        return thinned(detection, most)
    raise DataError("the detection must be of the same units as the data, in the same order")


def _ruler_of(bounds: Floats) -> Ruler:
    if not bounds.size:
        return Ruler(0, 1)
    low, high = float(bounds.min()), float(bounds.max())
    usual = float(np.quantile(np.abs(bounds), 0.5))
    if max(-low, high) > 1000 * max(usual, 1):
        return Ruler.of_signed(bounds, usual)
    room = (high - low) / 30 or abs(high) / 30 or 1
    return Ruler(low - room, high + room)


def _channel(ruler: Ruler, variable: str, pixels: int, ticks: int, **options: Any) -> dict[str, Any]:
    """The variable's name is the title of the axis, since that of a field would go into an expression."""
    channel = ruler.channel(shortened(variable, pixels - 60), ticks, grid=False, format=".12~g", **options)
    channel["axis"]["title"] = channel["title"]
    return channel | {"title": "value"}
