"""Names beside points, placed so that none covers another."""

from collections.abc import Sequence
from itertools import product

import altair as alt
import numpy as np

from ivcore._support.arrays import Floats
from ivcore.plots._frame import PADDING, Row, layer, tooltip
from ivcore.plots._text import shortened, text_width

_MOST = 12
PLACED: Row = {name: alt.ExprRef(f"datum.{name}") for name in ("align", "dx", "dy")}
_PLACES = (
    ("left", 7, 0),
    ("right", -7, 0),
    ("center", 0, -12),
    ("center", 0, 13),
    ("left", 5, -10),
    ("right", -5, -10),
    ("left", 5, 10),
    ("right", -5, 10),
    ("right", 12, -12),
    ("left", -12, -12),
    ("right", 12, 13),
    ("left", -12, 13),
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

    `x`, `y` and the heights of horizontal `lines` are shares of the axes. `size` is the
    picture's width to the right of the vertical axis's margin, and the height of that axis.
    """
    width, height = size[0] - 2 * PADDING - 18, size[1]
    px, py = x * width, (1 - y) * height
    boxes: list[tuple[float, float, float]] = []
    placed = []
    for i in named[:_MOST]:
        name = shortened(rows[i]["unit"], min(width * 0.45, 150))
        for text, (align, dx, dy) in product((name, shortened(name, 70)), _PLACES):
            length = text_width(text)
            left = px[i] + dx - length * {"left": 0, "center": 0.5, "right": 1}[align]
            right, middle = left + length, py[i] + dy
            if (
                left >= 0
                and right <= width
                and 0 <= middle <= height - 6
                and not np.any((px > left - 3) & (px < right + 3) & (np.abs(py - middle) < 10))
                and all(abs((1 - line) * height - middle) > 5 for line in lines)
                and all(right + 6 < a or b + 6 < left or abs(middle - m) > 12 for a, b, m in boxes)
            ):
                boxes.append((left, right, middle))
                placed.append({**rows[i], "text": text, "align": align, "dx": dx, "dy": dy})
                break
    marks: alt.Chart = layer(placed).mark_text(**PLACED)
    return marks.encode(text="text:N", tooltip=tooltip("unit"))


def haloed(labels: alt.Chart) -> alt.Chart:
    """A white outline to draw beneath labels that lines run through."""
    halo: alt.Chart = labels.mark_text(
        **PLACED, stroke="white", strokeWidth=3, strokeJoin="round", aria=False
    )
    return halo
