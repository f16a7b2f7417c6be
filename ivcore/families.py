"""Distributions on [−1, 1] for where values lie inside their interval.

Pass them to `Latent.from_families`. A parameter left as None is estimated from records.
To add a family, subclass `Family` and list it in `FAMILIES`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Self

import numpy as np

from ivcore._support.arrays import Floats, Ints, special

__all__ = [
    "Beta",
    "Degenerate",
    "Family",
    "InverseTriangular",
    "KernelDensity",
    "Normal",
    "Triangular",
    "Uniform",
]

MIN_INNER_VALUES = 10
"""The fewest values strictly inside their intervals from which a family is estimated."""


@dataclass(frozen=True)
class Family(ABC):
    """One variable's latent distribution.

    Examples:
        >>> from ivcore import families
        >>> isinstance(families.Beta(2, 5), families.Family)
        True
    """

    name: ClassVar[str]

    @abstractmethod
    def quantile(self, levels: Floats) -> Floats:
        """The quantile function, for levels strictly between 0 and 1."""

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left to estimate."""
        return all(getattr(self, attribute.name) is not None for attribute in fields(self))

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters that are known, by name."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return {name: float(value) for name, value in values.items() if value is not None}

    def fitted(self, counts: Ints) -> Self:
        """A copy with what was not given estimated from a histogram on equal bins of [−1, 1]."""
        return self

    def without_records(self) -> Self:
        """A copy with defaults for what was not given. It stays incomplete where there is no default."""
        return self


@dataclass(frozen=True)
class Uniform(Family):
    """Every place in the interval is as likely as any other.

    Examples:
        >>> import numpy as np
        >>> from ivcore.families import Uniform
        >>> Uniform().quantile(np.array([0.25, 0.5, 0.75])).round(2).tolist()
        [-0.5, 0.0, 0.5]
    """

    name = "uniform"

    def quantile(self, levels: Floats) -> Floats:
        return 2 * levels - 1


@dataclass(frozen=True)
class Triangular(Family):
    """A density that rises in a line to `mode` and falls in another.

    The estimated mode is the one that gives the values' mean, as far as [−1, 1] allows. Without records
    the default is 0.

    Examples:
        >>> import numpy as np
        >>> from ivcore.families import Triangular
        >>> Triangular(mode=0).quantile(np.array([0.25, 0.5, 0.75])).round(2).tolist()
        [-0.29, 0.0, 0.29]
    """

    name = "triangular"
    mode: float | None = None

    def __post_init__(self) -> None:
        if self.mode is not None and not -1 <= self.mode <= 1:
            raise ValueError(f"the triangular mode must be from -1 to 1, got {self.mode}")

    def fitted(self, counts: Ints) -> Self:
        if self.is_complete:
            return self
        mean, _ = _mean_and_variance(counts)
        return replace(self, mode=min(max(3 * mean, -1.0), 1.0))

    def without_records(self) -> Self:
        return self if self.is_complete else replace(self, mode=0.0)

    def quantile(self, levels: Floats) -> Floats:
        mode = self.mode or 0.0
        rising = np.sqrt(2 * (1 + mode) * levels) - 1
        falling = 1 - np.sqrt(2 * (1 - mode) * (1 - levels))
        return np.where(levels < (1 + mode) / 2, rising, falling)


@dataclass(frozen=True)
class InverseTriangular(Family):
    """The density |u|: values gather at both bounds.

    Examples:
        >>> import numpy as np
        >>> from ivcore.families import InverseTriangular
        >>> InverseTriangular().quantile(np.array([0.25, 0.5, 0.75])).round(2).tolist()
        [-0.71, 0.0, 0.71]
    """

    name = "inverse_triangular"

    def quantile(self, levels: Floats) -> Floats:
        signed = 2 * levels - 1
        return np.asarray(np.copysign(np.sqrt(np.abs(signed)), signed))


@dataclass(frozen=True)
class Normal(Family):
    """A normal distribution whose bounds lie three standard deviations from the centre, cut off there.

    Examples:
        >>> import numpy as np
        >>> from ivcore.families import Normal
        >>> Normal().quantile(np.array([0.25, 0.5, 0.75])).round(2).tolist()
        [-0.22, 0.0, 0.22]
    """

    name = "normal"

    def quantile(self, levels: Floats) -> Floats:
        return np.asarray(special.erfinv((2 * levels - 1) * math.erf(3 / math.sqrt(2))) * math.sqrt(2) / 3)


@dataclass(frozen=True)
class Beta(Family):
    """Beta(a, b), stretched to [−1, 1]. Estimated shapes give the values' mean and variance.

    Examples:
        >>> import numpy as np
        >>> from ivcore.families import Beta
        >>> Beta(2, 1).quantile(np.array([0.25, 0.5, 0.75])).round(2).tolist()
        [0.0, 0.41, 0.73]
    """

    name = "beta"
    a: float | None = None
    b: float | None = None

    def __post_init__(self) -> None:
        if (self.a is None) != (self.b is None):
            raise ValueError("give both beta shapes, a and b, or neither to estimate them")
        _check_positive(self)

    def fitted(self, counts: Ints) -> Self:
        if self.is_complete:
            return self
        mean, variance = _mean_and_variance(counts)
        total = (1 - mean**2) / variance - 1
        return replace(self, a=total * (1 + mean) / 2, b=total * (1 - mean) / 2)

    def quantile(self, levels: Floats) -> Floats:
        if self.a is None or self.b is None:
            raise ValueError("this Beta has no shapes yet; give a and b, or call fitted(counts)")
        return np.asarray(2 * special.betaincinv(self.a, self.b, levels) - 1)


@dataclass(frozen=True)
class Degenerate(Family):
    """Every value is at the centre, so the ranges count for nothing.

    Examples:
        >>> import numpy as np
        >>> from ivcore.families import Degenerate
        >>> Degenerate().quantile(np.array([0.25, 0.5, 0.75])).round(2).tolist()
        [0.0, 0.0, 0.0]
    """

    name = "degenerate"

    def quantile(self, levels: Floats) -> Floats:
        return np.zeros_like(levels)


@dataclass(frozen=True)
class KernelDensity(Family):
    """A Gaussian kernel estimate, reflected at both ends.

    Attributes:
        bandwidth: The kernel's standard deviation, on the scale of [−1, 1]. None for Silverman's rule.
        mass: Once fitted, proportional to each bin's share.

    Examples:
        >>> from ivcore import IntervalData, families
        >>> values, units = [[number**2] for number in range(50)], ["a"] * 50
        >>> data = IntervalData.from_records(values, units, family=families.KernelDensity(bandwidth=0.1))
        >>> bool(data.latent.mean[0] < 0)  # most values lie low in their interval
        True
    """

    name = "kde"
    bandwidth: float | None = None
    mass: tuple[float, ...] | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.mass is None:  # the rule itself gives 0 when all values share a bin
            _check_positive(self)

    def fitted(self, counts: Ints) -> Self:
        if self.is_complete:
            return self
        bandwidth = self.bandwidth or _silverman_bandwidth(counts)
        return replace(self, bandwidth=bandwidth, mass=tuple(_smoothed(counts, bandwidth).tolist()))

    def quantile(self, levels: Floats) -> Floats:
        if self.mass is None:
            raise ValueError("this KernelDensity is not fitted yet; call fitted(counts)")
        cumulative = np.concatenate([[0], np.cumsum(self.mass)])
        edges = np.linspace(-1, 1, len(cumulative))
        return np.asarray(np.interp(levels * cumulative[-1], cumulative, edges))


def _check_positive(family: Family) -> None:
    for name, value in family.parameters.items():
        if not 0 < value < math.inf:
            raise ValueError(f"the {family.name} parameter {name} must be a positive number, got {value}")


def _mean_and_variance(counts: Ints) -> tuple[float, float]:
    """Of values spread evenly within their bins, so that the variance is never 0."""
    width = 2 / len(counts)
    middles = (np.arange(len(counts)) + 0.5) * width - 1
    shares = counts / counts.sum()
    mean = float(middles @ shares)
    return mean, float((middles - mean) ** 2 @ shares) + width**2 / 12


def _silverman_bandwidth(counts: Ints) -> float:
    """0.9 · min(sd, IQR/1.34) · N^(−1/5); the sd alone if one bin has both quartiles."""
    total = int(counts.sum())
    bins = np.arange(len(counts), dtype=np.float64)
    deviation = bins - bins @ counts / total
    sd = np.sqrt(deviation**2 @ counts / (total - 1))
    first, third = np.searchsorted(np.cumsum(counts), [0.25 * total, 0.75 * total])
    spread = min(sd, (third - first) / 1.34) if third > first else sd
    return float(0.9 * spread * total**-0.2 * 2 / len(counts))


def _smoothed(counts: Ints, bandwidth: float) -> Floats:
    """Proportional to each bin's share under a Gaussian kernel that is reflected at both ends."""
    width = 2 / len(counts)
    if bandwidth < width / 10:  # the next bin's weight is below 1e-21
        return counts.astype(np.float64)
    # Reflecting at both ends is smoothing on a circle made of the histogram and its mirror image.
    circle = np.concatenate([counts, counts[::-1]])
    steps = np.arange(len(circle)) * width
    # A wide kernel goes round the circle, of length 4, several times. From 4 on, the result is flat.
    turns = 4 * np.arange(-10, 10)[:, None] if bandwidth > 0.2 else np.array([[-4], [0]])
    kernel = np.exp(-0.5 * ((steps + turns) / min(bandwidth, 4)) ** 2).sum(axis=0)
    smooth = np.fft.irfft(np.fft.rfft(circle) * np.fft.rfft(kernel))
    return np.maximum(smooth[: len(counts)], 0)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Uniform, Triangular, InverseTriangular, Normal, Beta, Degenerate, KernelDensity)
}
