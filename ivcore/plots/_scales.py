"""Axes for values that may run from 0 to 1e200."""

import math
from dataclasses import dataclass
from typing import Any, Self

import altair as alt
import numpy as np

from ivcore._arrays import Floats
from ivcore.plots._text import NUMBER

_LINEAR_UP_TO = 12  # times the usual value


@dataclass(frozen=True)
class Ruler:
    """A scale whose pixels are known here too, so that labels can be kept apart."""

    low: float
    high: float
    kind: Any = "linear"

    @classmethod
    def of_distances(cls, values: Floats, usual: float) -> Self:
        """Logarithmic if the largest value would squash those near `usual`."""
        values = values[np.isfinite(values)]
        top = float(values.max(initial=0)) or 1.0
        if top <= _LINEAR_UP_TO * max(usual, 1):
            return cls(0, top * 1.08)
        low = 10.0 ** math.floor(math.log10(max(min(values.min(), top / 10), max(usual, 1) / 1000)))
        return cls(low, min(top * (top / low) ** 0.05, 1e308), "log")

    @classmethod
    def of_signed(cls, values: Floats, usual: float) -> Self:
        low, high = float(np.nanmin(values, initial=0)), float(np.nanmax(values, initial=1))
        if max(-low, high) <= _LINEAR_UP_TO * max(usual, 1):
            return cls(low - (high - low) / 40, high + (high - low) / 40)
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
