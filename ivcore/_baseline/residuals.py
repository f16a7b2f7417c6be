"""Intervals as differences from what is usual, and the way back to the source's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore import _constants as constants
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import EPSILON, Floats, Mask
from ivcore._support.frames import cell_columns

_ROUNDING = 256 * EPSILON


def centers_and_ranges(lower: Floats, upper: Floats, knee: Floats) -> Floats:
    """Stacked. Where there is a knee they are those of asinh(bound / knee), a logarithm that takes zero."""
    if not np.isnan(knee).all():
        lower, upper = (np.where(np.isnan(knee), bound, np.arcsinh(bound / knee)) for bound in (lower, upper))
    return np.stack([lower / 2 + upper / 2, upper - lower])


@dataclass(frozen=True, eq=False)
class Usual:
    """Each cell's usual centre and range and their scales, in the terms of `centers_and_ranges`."""

    center: Floats
    range: Floats
    center_scale: Floats
    range_scale: Floats
    knee: Floats

    @classmethod
    def empty(cls, n: int, p: int) -> Self:
        return cls(*(np.full((n, p), np.nan) for _ in fields(cls)))

    def put(self, places: Any, other: "Usual") -> None:
        for name, table in vars(self).items():
            table[places] = getattr(other, name)

    def __getitem__(self, places: Any) -> Self:
        return type(self)(*(table[places] for table in vars(self).values()))

    def bounds(self, center: Floats | float = 0.0, range_: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """In the source's terms, the interval that has this residual; by default the usual one."""
        middle = self.center + self.center_scale * constants.LINEAR_SCALES * np.sinh(
            np.divide(center, constants.LINEAR_SCALES)
        )
        half = (
            np.maximum(
                self.range
                + self.range_scale
                * constants.LINEAR_SCALES
                * np.sinh(np.divide(range_, constants.LINEAR_SCALES)),
                0,
            )
            / 2
        )
        with np.errstate(over="ignore"):
            lower, upper = (
                np.where(np.isnan(self.knee), bound, self.knee * np.sinh(bound))
                for bound in (middle - half, middle + half)
            )
        return lower, upper


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(IntervalData):
    """What `Baseline` gives: centres and ranges less the usual ones, each in its own scale.

    Use it wherever `IntervalData` goes. A range is negative where an interval is narrower than usual.

    Attributes:
        source: The intervals themselves.
        excluded: (n,) the units that are scored, but that neither the baseline nor a fit learns from.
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
            return usual.center_scale * np.where(np.isnan(usual.knee), 1, usual.knee * np.cosh(usual.center))

    def take(self, rows: ArrayLike | None = None, variables: Sequence[str] | None = None) -> Self:
        """Some of the units, by mask, position or text label, and some of the variables, by name."""
        source = self.source.take(rows, variables)
        if source is self.source:
            return self
        columns = [self.variables.index(name) for name in source.variables]
        cells = np.ix_(self._places(rows), np.array(columns, dtype=np.int64))
        return type(self)(
            self.lower[cells],
            self.upper[cells],
            source.units,
            source.variables,
            source.latent,
            source,
            self.excluded[cells[0].ravel()],
            self._usual[cells],
        )

    def to_dict(self) -> dict[str, Any]:
        """The source's bounds, the usual ones, and the residual centres and ranges."""
        columns = {
            name: getattr(self, name) for name in ("usual_lower", "usual_upper", "scale", "center", "range")
        }
        return cell_columns(
            self.units, self.variables, lower=self.source.lower, upper=self.source.upper, **columns
        )


def residuals_from(source: IntervalData, usual: Usual, excluded: Mask | None = None) -> Residuals:
    values = centers_and_ranges(source.lower, source.upper, usual.knee)
    offsets = values - np.stack([usual.center, usual.range])
    offsets[np.abs(offsets) <= _ROUNDING * (np.abs(values[0]) + values[1])] = 0
    # A range cannot fall below zero, so a stuck sensor is rarer than its distance in scales says.
    offsets[1][(values[1] == 0) & (usual.range > constants.STUCK_SCALES * usual.range_scale)] *= 2
    del values
    # A centre that has never moved takes the scale of its range, or else of the move itself.
    first = np.fmax(np.abs(offsets).max(axis=0) / constants.FIRST_MOVE, 0)
    center_scale = np.where(
        usual.center_scale > 0,
        usual.center_scale,
        np.where(usual.range_scale > 0, usual.range_scale / 2, first),
    )
    range_scale = np.where(usual.range_scale > 0, usual.range_scale, first)
    usual = Usual(usual.center, usual.range, center_scale, range_scale, usual.knee)
    with np.errstate(over="ignore"):
        center, range_ = (
            constants.LINEAR_SCALES
            * np.arcsinh(
                np.clip(offset / np.where(scale > 0, scale, 1), -1e300, 1e300) / constants.LINEAR_SCALES
            )
            for offset, scale in zip(offsets, (center_scale, range_scale), strict=True)
        )
    return Residuals(
        center - range_ / 2,
        center + range_ / 2,
        source.units,
        source.variables,
        source.latent,
        source,
        np.zeros(source.n_units, dtype=bool) if excluded is None else excluded,
        usual,
    )
