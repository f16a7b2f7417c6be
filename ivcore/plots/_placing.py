"""Where things go: axes for values that may run from 0 to 1e200, and names that cover no other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import altair as alt
import numpy as np

from ivcore._support.arrays import Floats
from ivcore.plots._frame import Row, layer, tooltip
from ivcore.plots._style import PADDING
from ivcore.plots._text import NUMBER, shortened, text_width

_LINEAR_UP_TO = 12  # times the usual value
_LOG_UP_TO = 1e6  # times the usual value; beyond that, even a log scale would squash all the rest
_PINNED = "Values beyond the axis are drawn at its end."
_MOST_LABELS = 12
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


@dataclass(frozen=True)
class Ruler:
    """A scale whose pixels are known here too, so that labels can be kept apart."""

    low: float
    high: float
    kind: Any = "linear"
    note: str = ""

    @classmethod
    def of_distances(cls, values: Floats, usual: float) -> Self:
        """Logarithmic if the largest value would squash those near `usual`."""
        values = values[np.isfinite(values)]
        top, usual = float(values.max(initial=0)) or 1.0, max(usual, 1)
        if top <= _LINEAR_UP_TO * usual:
            return cls(0, top * 1.08)
        low = 10.0 ** math.floor(math.log10(max(min(values.min(), top / 10), usual / 1000)))
        if top > (limit := _LOG_UP_TO * usual):
            return cls(low, 30 * float(values[values <= limit].max(initial=usual)), "log", _PINNED)
        return cls(low, min(top * (top / low) ** 0.05, 1e308), "log")

    @classmethod
    def of_signed(cls, values: Floats, usual: float, *, pin: bool = False) -> Self:
        low, high = float(np.nanmin(values, initial=0)), float(np.nanmax(values, initial=1))
        if max(-low, high) <= _LINEAR_UP_TO * max(usual, 1):
            return cls(low - (high - low) / 40, high + (high - low) / 40)
        if pin and max(-low, high) > (limit := _LOG_UP_TO * max(usual, 1)):
            reach = 30 * float(np.abs(values[np.abs(values) <= limit]).max(initial=1))
            return cls(max(min(low * 1.5, -0.5), -reach), min(high * 1.5, reach), "symlog", _PINNED)
        return cls(min(low * 1.5, -0.5), high * 1.5, "symlog")

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def share(self, values: Floats) -> Floats:
        """Where the values lie along the axis, from 0 to 1."""
        places = np.append(self.clipped(values), [self.low, self.high])
        if self.kind == "log":
            places = np.log(places)
        elif self.kind == "symlog":
            places = np.sign(places) * np.log1p(np.abs(places))
        return np.asarray((places[:-2] - places[-2]) / (places[-1] - places[-2]))

    def channel(self, title: str, ticks: int, **options: Any) -> dict[str, Any]:
        """The arguments of an x or y encoding. `options` go to its axis."""
        axis = {"format": NUMBER, "tickCount": ticks, "labelOverlap": "greedy", "labelFlush": True} | options
        if self.kind != "linear":
            title += ", log scale"
            axis["values"] = self._powers(ticks)
        scale = alt.Scale(type=self.kind, domain=[self.low, self.high], nice=False)
        return {"title": title, "scale": scale, "axis": axis}

    def _powers(self, ticks: int) -> list[float]:
        first = round(math.log10(self.low)) if self.kind == "log" else 0
        last = math.floor(math.log10(max(self.high, -self.low)))
        step = max(math.ceil((last - first) / ticks), 1)
        powers = [10.0**power for power in range(first, last + 1, step)]
        if self.kind == "symlog":
            powers = powers[step > 1 :]
            powers = [-power for power in reversed(powers)] + [0] + powers
        return [power for power in powers if self.low <= power <= self.high]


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
    for i in named[:_MOST_LABELS]:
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
