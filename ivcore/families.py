"""Distributions on [−1, 1] for where values lie inside their interval.

To add one, write a class that follows `Family` and name it in `FAMILIES`.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from ivcore._arrays import Floats, Ints

MIN_INNER_VALUES = 10
"""The fewest values strictly inside their intervals from which a family is estimated."""


class Family(Protocol):
    """One variable's latent distribution."""

    needs_records: ClassVar[bool]

    @classmethod
    def from_counts(cls, counts: Ints) -> Self:
        """Fit to a histogram on equal bins of [−1, 1]."""

    def quantile(self, levels: Floats) -> Floats:
        """The quantile function, for levels strictly between 0 and 1."""


@dataclass(frozen=True)
class Uniform:
    """Every place in the interval is as likely as any other."""

    needs_records: ClassVar[bool] = False

    @classmethod
    def from_counts(cls, counts: Ints) -> Self:
        return cls()

    def quantile(self, levels: Floats) -> Floats:
        return 2 * levels - 1


@dataclass(frozen=True, eq=False)
class KernelDensity:
    """A Gaussian kernel estimate, reflected at both ends. `mass` is proportional to each bin's share."""

    needs_records: ClassVar[bool] = True
    mass: Floats

    @classmethod
    def from_counts(cls, counts: Ints) -> Self:
        bandwidth = _bandwidth_in_bins(counts)
        if bandwidth == 0:
            return cls(counts.astype(np.float64))
        # Reflecting at both ends is smoothing on a circle made of the histogram and its mirror image.
        circle = np.concatenate([counts, counts[::-1]])
        steps = np.arange(len(circle))
        kernel = np.exp(-0.5 * (np.minimum(steps, len(circle) - steps) / bandwidth) ** 2)
        smooth = np.fft.irfft(np.fft.rfft(circle) * np.fft.rfft(kernel))
        return cls(np.maximum(smooth[: len(counts)], 0))

    def quantile(self, levels: Floats) -> Floats:
        cumulative = np.concatenate([[0], np.cumsum(self.mass)])
        edges = np.linspace(-1, 1, len(cumulative))
        return np.asarray(np.interp(levels * cumulative[-1], cumulative, edges))


def _bandwidth_in_bins(counts: Ints) -> float:
    """Silverman's rule, 0.9 · min(sd, IQR/1.34) · N^(−1/5); the sd alone if one bin has both quartiles."""
    total = int(counts.sum())
    bins = np.arange(len(counts), dtype=np.float64)
    deviation = bins - bins @ counts / total
    sd = np.sqrt(deviation**2 @ counts / (total - 1))
    first, third = np.searchsorted(np.cumsum(counts), [0.25 * total, 0.75 * total])
    spread = min(sd, (third - first) / 1.34) if third > first else sd
    return float(0.9 * spread * total**-0.2)


FAMILIES: dict[str, type[Family]] = {
    "kde": KernelDensity,
    "uniform": Uniform,
}
