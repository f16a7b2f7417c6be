"""Axes for values that may run from 0 to 1e200."""

import math
from dataclasses import dataclass
from typing import Any, Self

import altair as alt
import numpy as np

from ivcore._support.arrays import Floats
from ivcore.plots._text import NUMBER

_LINEAR_UP_TO = 12  # times the usual value
_LOG_UP_TO = 1e6  # times the usual value; beyond that, even a log scale would squash all the rest


@dataclass(frozen=True)
class Ruler:
    """A scale whose pixels are known here too, so that labels can be kept apart."""

    low: float
    high: float
    kind: Any = "linear"
    pinned: bool = False

    @classmethod
    def of_distances(cls, values: Floats, usual: float) -> Self:
        """Logarithmic if the largest value would squash those near `usual`."""
        values = values[np.isfinite(values)]
        top = float(values.max(initial=0)) or 1.0
        if top <= _LINEAR_UP_TO * max(usual, 1):
            return cls(0, top * 1.08)
        low = 10.0 ** math.floor(math.log10(max(min(values.min(), top / 10), max(usual, 1) / 1000)))
        if top > (limit := _LOG_UP_TO * max(usual, 1)):
            return cls(
                low, 30 * float(values[values <= limit].max(initial=max(usual, 1))), "log", pinned=True
            )
        return cls(low, min(top * (top / low) ** 0.05, 1e308), "log")

    @classmethod
    def of_signed(cls, values: Floats, usual: float, *, pin: bool = False) -> Self:
        low, high = float(np.nanmin(values, initial=0)), float(np.nanmax(values, initial=1))
        if max(-low, high) <= _LINEAR_UP_TO * max(usual, 1):
            return cls(low - (high - low) / 40, high + (high - low) / 40)
        if pin and max(-low, high) > (limit := _LOG_UP_TO * max(usual, 1)):
            reach = 30 * float(np.abs(values[np.abs(values) <= limit]).max(initial=1))
            return cls(max(min(low * 1.5, -0.5), -reach), min(high * 1.5, reach), "symlog", pinned=True)
        return cls(min(low * 1.5, -0.5), high * 1.5, "symlog")

    @property
    def note(self) -> str:
        return "Values beyond the axis are drawn at its end." if self.pinned else ""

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

    def channel(self, title: str, ticks: int) -> dict[str, Any]:
        """The arguments of an x or y encoding."""
        axis: dict[str, Any] = {
            "format": NUMBER,
            "tickCount": ticks,
            "labelOverlap": "greedy",
            "labelFlush": True,
        }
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
