"""The intervals themselves."""

from typing import Any

import altair as alt
import numpy as np

from ivcore._cutoffs.detection import Detection
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Floats, Ints
from ivcore._support.errors import DataError
from ivcore.plots._choice import evenly, thinned
from ivcore.plots._frame import Chart, Row, framed, layered, scale_of, tooltip, verdict_channels
from ivcore.plots._labels import haloed, point_labels
from ivcore.plots._scales import Ruler
from ivcore.plots._style import VERDICT_COLORS, WIDTH
from ivcore.plots._text import bound, shortened, text_width

MOST_RECTANGLES = 400
_MOST_STRONG = 8


def rectangles(
    data: IntervalData, x: str, y: str, detection: Detection | None = None, *, width: int = WIDTH
) -> Chart:
    """Each unit as the rectangle of its intervals in two variables, coloured by its verdict.

    Examples:
        >>> from ivcore import example_data, plots
        >>> chart = plots.rectangles(example_data(), "ozone", "dust")
    """
    data = data._source
    across, up = data.take(variables=[x]), data.take(variables=[y])
    n = data.n_units
    shown, note = shown_units(data, detection, MOST_RECTANGLES)
    present = across.complete & up.complete
    shown = shown[present[shown]]
    gaps = "" if present.all() else f"Units that lack either variable ({n - present.sum():,}) are left out."

    xs, ys = (
        np.column_stack([one.lower[shown], one.center[shown], one.upper[shown]]) for one in (across, up)
    )
    rows: list[Row] = [
        {
            "unit": str(data.units[row]),
            **dict(zip(("left", "x", "right", "bottom", "y", "top"), corners, strict=True)),
        }
        | ({"verdict": str(detection.verdict[row])} if detection else {})
        for row, corners in zip(shown.tolist(), np.hstack([xs, ys]).tolist(), strict=True)
    ]
    height = min(max(int(width * 0.6), 260), 420)
    x_ruler, y_ruler = ruler_of(xs), ruler_of(ys)
    end_labels = [bound(end, (y_ruler.high - y_ruler.low) * 10) for end in (y_ruler.low, y_ruler.high)]
    margin = int(max(map(text_width, end_labels))) + 16
    x_channel = _channel(x_ruler, x, width - margin - 40, width // 110)
    y_channel = _channel(y_ruler, y, height, 6)
    y_channel["axis"].update(minExtent=margin)
    place: dict[str, Any] = {"x": alt.X("x:Q", **x_channel), "y": alt.Y("y:Q", **y_channel)}
    about = tooltip(
        "unit", *["verdict"] * bool(detection), left="left", right="right", bottom="bottom", top="top"
    )
    plain = VERDICT_COLORS["regular"]
    faint = min(0.5, 25 / max(len(rows), 1))
    for rank, row in enumerate(reversed(rows)):
        row["strong"] = rank < _MOST_STRONG and row.get("verdict", "regular") != "regular"
    boxes = alt.Chart().mark_rect(
        filled=False,
        strokeWidth=1,
        color=plain,
        strokeOpacity=alt.ExprRef(f"datum.strong ? 0.8 : {faint:.2f}"),
    )
    boxes = boxes.encode(
        x=alt.X("left:Q", **x_channel),
        x2="right:Q",
        y=alt.Y("bottom:Q", **y_channel),
        y2="top:Q",
        tooltip=about,
    )
    points = (
        alt.Chart()
        .mark_point(
            filled=True,
            color=plain,
            opacity=0.9,
            size=alt.ExprRef("datum.strong ? 60 : 16"),
        )
        .encode(**place, tooltip=about)
    )
    if detection:
        boxes = boxes.encode(stroke=alt.Stroke("verdict:N", scale=scale_of(VERDICT_COLORS), legend=None))
        points = points.encode(**verdict_channels())
    named = [i for i in reversed(range(len(rows))) if rows[i]["strong"]]
    area = (width - margin, height)
    names = point_labels(rows, x_ruler.share(xs[:, 1]), y_ruler.share(ys[:, 1]), area, named).encode(**place)
    chart = layered(rows, boxes, haloed(names), points, names, height=height).resolve_legend(
        stroke="independent"
    )
    how = "A rectangle spans a unit's two intervals; the point is its centre."
    return framed(chart, f"{shortened(y, 200)} against {shortened(x, 200)}", [how, note, gaps], width)


def shown_units(data: IntervalData, detection: Detection | None, most: int) -> tuple[Ints, str]:
    """At most `most` rows, and a note if any are left out."""
    if detection is None:
        shown = evenly(np.arange(n := data.n_units), most)
        return shown, f"Shows a sample of {len(shown)} of {n:,} units." if len(shown) < n else ""
    if detection.units is data.units or list(detection.units) == list(data.units):
        return thinned(detection, most)
    raise DataError("the detection must be of the same units as the data, in the same order")


def ruler_of(bounds: Floats) -> Ruler:
    if not bounds.size:
        return Ruler(0, 1)
    low, high = float(bounds.min()), float(bounds.max())
    usual = float(np.quantile(np.abs(bounds), 0.5))
    if max(-low, high) > 1000 * max(usual, 1):
        return Ruler.of_signed(bounds, usual)
    room = (high - low) / 30 or abs(high) / 30 or 1
    return Ruler(low - room, high + room)


def _channel(ruler: Ruler, variable: str, pixels: int, ticks: int) -> dict[str, Any]:
    channel = ruler.channel(shortened(variable, pixels - 60), ticks)
    channel["axis"].update(
        title=channel["title"],
        grid=False,
        format=".12~g",
    )
    return channel | {"title": "value"}
