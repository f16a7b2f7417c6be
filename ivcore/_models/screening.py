"""Finds the variables that a fit cannot use: mostly missing, constant, or copies of others."""

from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import EPSILON, Floats, Mask, chunks
from ivcore._support.errors import DataError, warn
from ivcore._support.frames import quoted

_SAMPLE = 2_000  # a first look at this many units clears most data
_COPY_TOLERANCE = 1e-6  # of a variable's spread; a copy saved in single precision is still one
_LOOSEST_COPY = 1e-2  # however coarsely the variables are rounded
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
_LARGEST_SINGLE = 8_192  # above this, single precision has steps of 0.001 or more, as measurements do


def _sample(n: int) -> slice:
    return slice(None, None, max(n // _SAMPLE, 1))


@dataclass(frozen=True, eq=False)
class Typical:
    """Each variable's median interval, and the usual distance from it among the units that differ."""

    center: Floats
    range: Floats
    scale: Floats
    noise: Floats
    """What rounding alone can add to an offset."""

    @classmethod
    def of(cls, data: IntervalData, rows: slice = slice(None)) -> Self:
        center, width = data.center[rows], data.range[rows]
        middle = len(center) // 2
        typical = [np.partition(table, middle, axis=0)[middle] for table in (center, width)]
        with np.errstate(over="ignore"):
            offsets = np.abs(center - typical[0]) + np.abs(width - typical[1])
        sizes = np.abs(typical[0]) + typical[1]
        noise = np.array(list(map(_noise, sizes, offsets.T, data.lower[rows].T, data.upper[rows].T)))
        differing = (column[column > least] for column, least in zip(offsets.T, noise, strict=True))
        scale = np.array([np.median(column) if column.size else 0.0 for column in differing])
        return cls(typical[0], typical[1], scale, noise)

    @classmethod
    def roughly(cls, data: IntervalData) -> Self:
        """From a sample, unless some variable hardly varies in it."""
        typical = cls.of(data, _sample(data.n_units))
        return typical if typical.scale.all() else cls.of(data)

    def differs(self, data: IntervalData, rows: slice = slice(None)) -> Mask:
        """(n, p) the cells that are not the typical interval."""
        with np.errstate(over="ignore"):
            offsets = np.abs(data.center[rows] - self.center) + np.abs(data.range[rows] - self.range)
        return np.asarray(offsets > self.noise)

    def standardised(self, data: IntervalData, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        return data._deviations(self.center, self.range, self.scale, rows)


def _noise(size: float, offsets: Floats, lower: Floats, upper: Floats) -> float:
    """The largest offset from a typical interval of this size that is put down to rounding.

    Errors add up, as in a sum of shares. But only a variable whose units mostly agree to the last digits is
    allowed that much, so that one which varies on top of a large offset keeps all its precision.
    """

    def mostly_within(limit: float) -> bool:
        return bool(2 * np.count_nonzero(offsets <= limit) > len(offsets))

    if size < _LARGEST_SINGLE and mostly_within(4 * _SINGLE_EPSILON * size):
        noise = 16 * _SINGLE_EPSILON * size
        lows, highs = (np.unique(bound[offsets <= noise]).tolist() for bound in (lower, upper))
        if len(lows + highs) > 2 and all(map(_is_single, lows + highs)):
            return noise
    return (256 if mostly_within(32 * EPSILON * size) else 4) * EPSILON * size


def _is_single(value: float) -> bool:
    """Whether it is a number of single precision, as that is held or as it is written."""
    single = np.float32(value)
    return value in (float(single), float(str(single)))


def without(data: IntervalData, left_out: dict[str, str]) -> IntervalData:
    """The data less these variables, of which at least one must remain."""
    if not (kept := [name for name in data.variables if name not in left_out]):
        reasons = "; ".join(f'"{name}": {reason}' for name, reason in list(left_out.items())[:5])
        raise DataError(f"no variable is left to fit ({reasons})")
    return data.take(variables=kept)


def unvarying(data: IntervalData) -> dict[str, str]:
    """Reasons by variable, for those that are constant, or whose residuals are all zero."""
    if data.n_units < 3:  # among so few units anything may be constant, and the fit refuses them anyway
        return {}
    if data._source is data:
        return constant(data)
    moved = np.nan_to_num([data.lower, data.upper]).any(axis=(0, 1))
    still = [data.variables[j] for j in np.flatnonzero(~moved)]
    # Rounding can only be told in the source's terms.
    return dict.fromkeys(still, "it is always as usual") | constant(data._source)


def warn_of_gaps(incomplete: int, n_units: int) -> None:
    if incomplete:
        warn(
            f"{incomplete:,} of {n_units:,} units have missing cells: they stay out of the fit,"
            " and are scored on the variables they have"
        )


def mostly_missing(data: IntervalData) -> dict[str, str]:
    """Reasons by variable."""
    if data.complete.all():
        return {}
    counts = zip(data.variables, data.missing.sum(axis=0).tolist(), strict=True)
    mostly_missing = {name: count for name, count in counts if 2 * count > data.n_units}
    return {name: f"it is missing for {n:,} of {data.n_units:,} units" for name, n in mostly_missing.items()}


def constant(data: IntervalData) -> dict[str, str]:
    """Reasons by variable, for those that are the same, up to rounding, in all units that have them."""
    if data.complete.all():
        varies = Typical.roughly(data).scale.tolist()
    else:
        varies = [
            not present.any() or Typical.roughly(data.take(present, [name])).scale[0]
            for name, present in zip(data.variables, ~data.missing.T, strict=True)
        ]
    return {data.variables[j]: "it is the same for all units" for j, each in enumerate(varies) if not each}


def copies(data: IntervalData) -> dict[str, str]:
    """Reasons by variable, for those that are linear in earlier ones. The data are complete and vary."""
    typical = Typical.roughly(data)
    c, r = typical.standardised(data, _sample(data.n_units))
    # Shrinking far units keeps their relations, and stops one of them from passing for a relation itself.
    shrink = 1 / np.maximum(np.maximum(np.abs(c), np.abs(r)).max(axis=1, keepdims=True), 1)
    c, r, ones, zeros = c * shrink, r * shrink, shrink, np.zeros_like(shrink)
    blur = np.minimum(_COPY_TOLERANCE + 4 * typical.noise / typical.scale, _LOOSEST_COPY)
    # A copy's centres are linear in the others', so most data are cleared by one decomposition.
    residuals = np.abs(np.diagonal(np.linalg.qr(np.hstack([ones, c]), mode="r"))[1:])
    suspects = np.flatnonzero(residuals <= blur.max() * np.sqrt(len(c)) * data.n_variables)
    found: dict[str, str] = {}
    for j in range(max(suspects[0], 1), data.n_variables) if suspects.size else ():
        others = [k for k in range(j) if data.variables[k] not in found]
        for design, target in (
            (np.hstack([ones, c[:, others]]), c[:, j]),
            (np.block([[ones, zeros, c[:, others]], [zeros, ones, r[:, others]]]), np.r_[c[:, j], r[:, j]]),
        ):
            slopes = np.linalg.lstsq(design, target)[0][-len(others) :]
            # Only the variables in the relation lend it their rounding.
            tolerance = max(blur[j], (blur[others] * np.minimum(np.abs(slopes), 1)).max())
            if _is_copy(data, typical, j, others, slopes, tolerance):
                least = min(100 * tolerance, np.abs(slopes).max() / 10)
                used = [data.variables[k] for k in compress(others, np.abs(slopes) >= least)]
                found[data.variables[j]] = f"it is a linear copy of {quoted(used)}"
                break
    return found


def _is_copy(
    data: IntervalData, typical: Typical, j: int, others: list[int], slopes: Floats, tolerance: float
) -> bool:
    """In every unit. In the ranges, a slope keeps its sign for a relation but not for a reversed scale."""
    signs = {"kept": slopes, "reversed": np.abs(slopes)}
    origin = int(np.abs(np.hstack(typical.standardised(data, slice(_SAMPLE)))).max(axis=1).argmin())
    c0, r0 = typical.standardised(data, slice(origin, origin + 1))

    def holds(table: Floats, coefficients: Floats) -> bool:
        size = np.maximum(np.abs(table[:, [*others, j]]).max(axis=1), 1) * (1 + np.abs(coefficients).sum())
        return bool((np.abs(table[:, j] - table[:, others] @ coefficients) <= tolerance * size).all())

    for rows in chunks(data.n_units, data.n_variables):
        c, r = typical.standardised(data, rows)
        signs = {name: each for name, each in signs.items() if holds(r - r0, each)}
        if not (signs and holds(c - c0, slopes)):
            return False
    return True


def shared_intervals(data: IntervalData, size: int) -> dict[int, Mask]:
    """For each variable whose interval at least `size` units share, the units that differ."""
    rows = _sample(data.n_units)
    suspects = np.flatnonzero(Typical.of(data, rows).differs(data, rows).mean(axis=0) <= 0.6)
    if not suspects.size:
        return {}
    differs = Typical.of(data).differs(data)
    return {int(j): differs[:, j] for j in suspects if np.count_nonzero(~differs[:, j]) >= size}
