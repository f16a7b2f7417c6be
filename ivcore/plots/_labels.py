"""Names beside points, placed so that none covers another."""

from collections.abc import Sequence

import altair as alt
import numpy as np

from ivcore._arrays import Floats
from ivcore.plots._frame import Row, layer, tooltip
from ivcore.plots._text import shortened, text_width

_MOST = 12
_PLACES = (
    ("left", 7, 0),
    ("right", -7, 0),
    ("center", 0, -12),
    ("left", 5, -10),
    ("right", -5, -10),
    ("left", 5, 10),
    ("right", -5, 10),
)


def point_labels(
    rows: Sequence[Row],
    x: Floats,
    y: Floats,
    size: tuple[float, float],
    named: Sequence[int],
    lines: Sequence[float] = (),
) -> alt.Chart:
    """A text layer for those of the rows at `named` that have room, in that order.

    `x`, `y` and the heights of horizontal `lines` are shares of the axes, whose lengths are `size`.
    """
    width, height = size
    px, py = x * width, (1 - y) * height
    boxes: list[tuple[float, float, float]] = []
    placed = []
    for i in named[:_MOST]:
        text = shortened(rows[i]["unit"], min(width * 0.45, 150))
        length = text_width(text)
        for align, dx, dy in _PLACES:
            left = px[i] + dx - length * {"left": 0, "center": 0.5, "right": 1}[align]
            right, middle = left + length, py[i] + dy
            if (
                left >= 0
                and right <= width
                and 0 <= middle <= height - 6
                and not np.any((px > left - 3) & (px < right + 3) & (np.abs(py - middle) < 8))
                and all(abs((1 - line) * height - middle) > 5 for line in lines)
                and all(right + 6 < a or b + 6 < left or abs(middle - m) > 12 for a, b, m in boxes)
            ):
                boxes.append((left, right, middle))
                placed.append({**rows[i], "text": text, "align": align, "dx": dx, "dy": dy})
                break
    marks: alt.Chart = layer(placed).mark_text(
        align=alt.ExprRef("datum.align"), dx=alt.ExprRef("datum.dx"), dy=alt.ExprRef("datum.dy")
    )
    return marks.encode(text="text:N", tooltip=tooltip("unit"))
