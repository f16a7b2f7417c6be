"""Intervals as differences from what is usual, and the way back to the source's terms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ivcore import _constants as constants
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask
from ivcore._support.frames import cell_columns

PARTS = ("center", "range", "mean")
"""The numbers that describe a cell, in the order that all arrays have them. The mean may be absent."""
ROUNDING = 256 * EPSILON


def parts_of(lower: Floats, upper: Floats, mean: Floats | None, knee: Floats) -> Floats:
    """`PARTS`, stacked. Where there is a knee they are of asinh(value / knee), a logarithm that takes 0."""
    values = [lower, upper] if mean is None else [lower, upper, mean]
    if not np.isnan(knee).all():
        values = [np.where(np.isnan(knee), each, np.arcsinh(each / knee)) for each in values]
    return np.stack([values[0] / 2 + values[1] / 2, values[1] - values[0], *values[2:]])


def compressed(scales: Floats) -> Floats:
    """Far out, a residual grows only with its logarithm, so that distances stay readable."""
    linear = constants.LINEAR_SCALES
    return linear * np.arcsinh(np.clip(scales, -1e300, 1e300) / linear)


@dataclass(frozen=True, eq=False)
class Usual:
    """What is usual for some cells. The first axis of the first three arrays runs through `PARTS`.

    Attributes:
        value: The usual centre, range and mean, in the terms of `parts_of`. NaN where there is none.
        scale: How far each of them usually strays.
        season: How much of `value` is due to the time of day or week, in the entity's ordinary scales.
        unchanged, jump: See `runs`; 0 for an ordinary cell.
    """

    value: Floats
    scale: Floats
    season: Floats
    knee: Floats
    unchanged: Floats
    jump: Floats

    @classmethod
    def empty(cls, parts: int, n: int, p: int) -> Self:
        value, scale, season = np.full((3, parts, n, p), np.nan)
        return cls(value, scale, season, np.full((n, p), np.nan), *np.zeros((2, n, p)))

    @property
    def is_odd(self) -> Mask:
        """The cells that stand out whatever their residuals."""
        return np.asarray((self.unchanged > 0) | (self.jump > 0))

    def put(self, places: tuple[Any, ...], other: "Usual") -> None:
        for name, table in vars(self).items():
            table[..., *places] = getattr(other, name)

    def __getitem__(self, places: tuple[Any, ...]) -> Self:
        return type(self)(*(table[..., *places] for table in vars(self).values()))

    def bounds(self, center: Floats | float = 0.0, range_: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """In the source's terms, the interval that has this residual; by default the usual one."""
        middle, width = (
            self.value[k] + self.scale[k] * constants.LINEAR_SCALES * np.sinh(each / constants.LINEAR_SCALES)
            for k, each in enumerate((center, range_))
        )
        half = np.maximum(width, 0) / 2
        return self.in_source_terms(middle - half), self.in_source_terms(middle + half)

    def in_source_terms(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(np.isnan(self.knee), values, self.knee * np.sinh(values))


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(IntervalData):
    """What `Baseline` gives: centres, ranges and means less the usual ones, each in its own scale.

    Use it wherever `IntervalData` goes. A range is negative where an interval is narrower than usual.

    Attributes:
        source: The intervals themselves.
        excluded: (n,) the units that are scored, but that neither the baseline nor a fit learns from.
        entity, time: (n,) the label of each unit's entity, and the start of its bucket in seconds.
        usual_lower, usual_upper: (n, p) what is usual for each unit's entity at its time.
        scale: (n, p) how far a centre usually strays, in the source's terms.

    Examples:
        >>> import numpy as np
        >>> from ivcore import Baseline, example_data
        >>> days = np.datetime64("2025-01-01") + np.arange(60) // 2
        >>> residuals = Baseline().fit(example_data(), entity=["north", "south"] * 30, time=days).residuals_
        >>> bool(residuals.source.upper[7, 1] > residuals.usual_upper[7, 1])
        True
    """

    source: IntervalData
    excluded: Mask
    _usual: Usual
    entity: NDArray[np.object_] | None = field(default=None, kw_only=True)
    time: Ints | None = field(default=None, kw_only=True)
    _least_range: ClassVar[float] = -np.inf

    def __post_init__(self) -> None:
        pass  # bounds may be reversed

    @property
    def _excluded(self) -> Mask:
        return self.excluded

    @property
    def _source(self) -> IntervalData:
        return self.source

    def _source_bounds(self, center: Floats, range_: Floats) -> tuple[Floats, Floats]:
        return self._usual.bounds(center, range_)

    @cached_property
    def usual_lower(self) -> Floats:
        return self._usual.bounds()[0]

    @cached_property
    def usual_upper(self) -> Floats:
        return self._usual.bounds()[1]

    @cached_property
    def scale(self) -> Floats:
        usual = self._usual
        with np.errstate(over="ignore"):
            slope = np.where(np.isnan(usual.knee), 1, usual.knee * np.cosh(usual.value[0]))
            return np.asarray(usual.scale[0] * slope)

    def take(self, rows: ArrayLike | None = None, variables: Sequence[str] | None = None) -> Self:
        """Some of the units, by mask, position or text label, and some of the variables, by name."""
        if (taken := super().take(rows, variables)) is self:
            return self
        places, source = self._places(rows), self.source.take(rows, variables)
        columns = np.array([self.variables.index(name) for name in taken.variables], dtype=np.int64)
        usual, excluded = self._usual[np.ix_(places, columns)], self.excluded[places]
        entity = None if self.entity is None else self.entity[places]
        time = None if self.time is None else self.time[places]
        return replace(taken, source=source, excluded=excluded, _usual=usual, entity=entity, time=time)

    def to_dict(self) -> dict[str, Any]:
        """The source's bounds, the usual ones, and the residual centres and ranges."""
        columns = {"lower": self.source.lower, "upper": self.source.upper}
        for name in ("usual_lower", "usual_upper", "scale", "center", "range"):
            columns[name] = getattr(self, name)
        return cell_columns(self.units, self.variables, **columns)


def residuals_from(
    source: IntervalData, usual: Usual, entity: Sequence[Hashable], time: Ints | None, excluded: Mask | None
) -> Residuals:
    has_mean = len(usual.value) == len(PARTS)
    values = parts_of(source.lower, source.upper, source.mean if has_mean else None, usual.knee)
    offsets, scale = values - usual.value[: len(values)], usual.scale.copy()
    offsets[np.abs(offsets) <= ROUNDING * (np.abs(values[0]) + values[1])] = 0
    # A range cannot fall below zero, so a stuck sensor is rarer than its distance in scales says.
    offsets[1][(values[1] == 0) & (usual.value[1] > constants.FAR_SCALES * scale[1])] *= 2
    del values
    # A centre that has never moved takes the scale of its range, or else of the move itself.
    first = np.fmax(np.abs(offsets[:2]).max(axis=0) / constants.FIRST_MOVE, 0)
    scale[0] = np.where(scale[0] > 0, scale[0], np.where(scale[1] > 0, scale[1] / 2, first))
    scale[1] = np.where(scale[1] > 0, scale[1], first)
    scale[2:] = np.where(scale[2:] > 0, scale[2:], scale[0])
    with np.errstate(over="ignore"):
        offsets /= np.where(scale > 0, scale, 1)[: len(offsets)]
    center, range_, *means = map(compressed, offsets)
    mean = np.where(np.isnan(usual.value[2]), 0 * center, means[0]) if means else None
    intervals = center - range_ / 2, center + range_ / 2, source.units, source.variables, source.latent
    excluded = np.zeros(source.n_units, dtype=bool) if excluded is None else excluded
    usual, labels = replace(usual, scale=scale), np.fromiter(entity, object, source.n_units)
    return Residuals(*intervals, source, excluded, usual, mean=mean, entity=labels, time=time)
