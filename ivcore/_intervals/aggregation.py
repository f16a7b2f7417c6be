"""From records to trimmed intervals, one variable at a time.

No quantile is ever interpolated. The smallest value at or above a type-7 quantile is the order
statistic at the next whole rank, so both bounds are found by rank alone.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ivcore._support.arrays import CHUNK_VALUES, EPSILON, Floats, Ints, as_floats, chunks
from ivcore._support.errors import DataError

BINS = 4096
"""The number of equal bins on [−1, 1] in a histogram of latent values."""

Trim: TypeAlias = tuple[float, float]
Positions: TypeAlias = NDArray[np.signedinteger[Any]]

_SIZE_CLASS_RATIO = 1.125  # limits the padding in a block to an eighth
_LEAST_FOLDED_WIDTH = 64
_LEAST_FOLDS = 4  # a row that cannot be folded this often is quicker to sort
# Values are summed as integers of this many bits, so that the sum does not depend on their order or on how
# they are cut into pieces. The sum of one piece then just fits in 64 bits.
_BITS = 63 - CHUNK_VALUES.bit_length()
_FEWEST_FOR_RUNNERS_UP = 3  # of two values, each one's runner-up is only the other bound


@dataclass(frozen=True, eq=False)
class Bounds:
    """One variable's intervals. All arrays but `latent_counts` have one entry per unit.

    Attributes:
        lower, upper: The extreme values left by trimming; NaN for a unit with no finite value.
        count: The number of finite values before trimming.
        lower_index, upper_index: The position of the first record that holds the bound, or -1.
        latent_counts: (BINS,) histogram of 2(v − centre)/range over the values v strictly inside
            their unit's interval. Histograms of disjoint sets of units add up.
        mean: The mean of the values left by trimming. It is NaN unless `inside` was asked for.
        second_lowest, second_highest: The runners-up among those values, counting ties. They are NaN
            unless `inside` was asked for and at least three values are left.
    """

    lower: Floats
    upper: Floats
    count: Ints
    lower_index: Ints
    upper_index: Ints
    latent_counts: Ints
    mean: Floats
    second_lowest: Floats
    second_highest: Floats

    def put(self, units: Ints | list[int], own: "Bounds") -> None:
        """Fill in the bounds of these units."""
        for name, table in vars(self).items():
            if name == "latent_counts":
                table += own.latent_counts
            else:
                table[units] = getattr(own, name)


class Groups:
    """Which records belong to which unit, laid out once for all the variables of a batch.

    Each record has a slot in one array, where a unit's records lie side by side in their order. Units of
    like size share a block of it, a matrix with one padded row each, which NumPy handles as a whole.
    A unit too large for a block has a stretch to itself.

    Args:
        codes: Each record's unit, as an integer from 0 to `n_units` − 1, in any order.
        n_units: The number of units, including any without records.
    """

    def __init__(self, codes: ArrayLike, n_units: int) -> None:
        codes = np.asarray(codes)
        if codes.ndim != 1 or (codes.size and codes.dtype.kind not in "iu"):
            raise ValueError("codes must be a one-dimensional array of integers")
        if codes.size and not 0 <= codes.min() <= codes.max() < n_units:
            raise ValueError(f"codes must be from 0 to {n_units - 1}")
        self.n_records = len(codes)
        self.n_units = n_units
        self._blocks: list[tuple[Ints, slice]] = []
        self._large_units: list[tuple[int, slice]] = []

        self._order, self.sizes = _order_by_unit(codes, n_units)
        self._starts = np.cumsum(self.sizes) - self.sizes
        first_slots, end = np.zeros(n_units, np.intp), 0
        for unit in np.flatnonzero(self.sizes > CHUNK_VALUES).tolist():
            first_slots[unit] = end
            self._large_units.append((unit, slice(end, end := end + int(self.sizes[unit]))))
        for units in _units_of_like_size(self.sizes):
            width = int(self.sizes[units].max())
            first_slots[units] = end + width * np.arange(len(units))
            self._blocks.append((units, slice(end, end := end + width * len(units))))
        self._n_slots, self._slots = end, np.empty(len(codes), np.intp)
        shifts = np.repeat((first_slots - self._starts).astype(self._order.dtype), self.sizes)
        for piece in chunks(len(codes)):
            self._slots[self._order[piece]] = shifts[piece] + np.arange(piece.start, piece.stop)

    def arranged(self, pieces: Iterable[NDArray[Any]], padding: float = np.inf) -> NDArray[Any]:
        """The records' values, given in consecutive pieces, in their slots, with the type of `padding`.

        Writing each value to its slot is several times quicker than fetching a value for each slot.
        """
        slots, start = np.empty(self._n_slots, type(padding)), 0
        if self._n_slots > self.n_records:
            slots.fill(padding)
        for values in pieces:
            slots[self._slots[start : (start := start + len(values))]] = values
        return slots

    def blocks(self, slots: NDArray[Any]) -> Iterator[tuple[Ints, NDArray[Any]]]:
        """The units of each block, and their rows of `slots`."""
        return ((units, slots[own].reshape(len(units), -1)) for units, own in self._blocks)

    def large_units(self, slots: NDArray[Any]) -> Iterator[tuple[int, NDArray[Any]]]:
        return ((unit, slots[own]) for unit, own in self._large_units)

    def positions(self, places: Ints) -> Ints:
        """The position among all records of each unit's record at a place from 0; -1 for the place -1."""
        found, has_one = np.full(self.n_units, -1), places >= 0
        found[has_one] = self._order[(self._starts + places)[has_one]]
        return found


def trimmed_bounds(
    values: ArrayLike, groups: Groups, trim: Trim = (0.0, 1.0), *, inside: bool = False
) -> Bounds:
    """Each unit's smallest and largest value between its two `trim` quantiles (R's type 7).

    Values that are not finite are missing. A unit that trimming would leave empty is not trimmed.
    With `inside`, the means and runners-up are worked out too, which takes longer.
    """
    values = as_floats(values, "values")
    if values.shape != (groups.n_records,):
        raise DataError(f"expected one value for each of {groups.n_records} records, got {values.shape}")
    if len(trim) != 2 or not 0 <= trim[0] < trim[1] <= 1:
        raise ValueError(f"trim must be two increasing quantile levels between 0 and 1, got {trim}")
    if groups.n_units == 1 and len(values) > CHUNK_VALUES:  # they are in order, and need no copy
        return _large_unit_bounds(values, trim, inside)
    return bounds_of_pieces([values], groups, trim, inside=inside)


def bounds_of_pieces(pieces: Iterable[Floats], groups: Groups, trim: Trim, *, inside: bool) -> Bounds:
    """`trimmed_bounds` for values that come in consecutive pieces."""
    slots, n = groups.arranged(pieces), groups.n_units
    bounds = _described(lambda: [], np.full(n, np.nan), np.full(n, np.nan), np.zeros(n, np.int64), False)
    for units, block in groups.blocks(slots):
        bounds.put(units, _block_bounds(block, trim, inside))
    for unit, values in groups.large_units(slots):
        bounds.put([unit], _large_unit_bounds(values, trim, inside))
    for places in (bounds.lower_index, bounds.upper_index):  # so far, within each unit
        places[:] = groups.positions(places)
    return bounds


def _order_by_unit(codes: NDArray[Any], n_units: int) -> tuple[Positions, Ints]:
    """The records' positions sorted by unit and then by position, and each unit's size."""
    n = len(codes)
    position_type = np.int32 if n < 2**30 else np.int64
    if np.all(codes[:-1] <= codes[1:]):
        sizes = np.zeros(n_units, dtype=np.int64)
        for piece in chunks(n):
            first = int(codes[piece.start])
            counts = np.bincount(codes[piece].astype(np.int64) - first)
            sizes[first : first + len(counts)] += counts
        return np.arange(n, dtype=position_type), sizes

    # Sorting code and position packed into one integer is vectorised; a stable argsort is not.
    shift = n.bit_length()
    keys = codes.astype(np.int64)
    sizes = np.bincount(keys, minlength=n_units)
    for piece in chunks(n):
        keys[piece] = keys[piece] << shift | np.arange(piece.start, piece.stop)
    keys.sort()
    keys &= (1 << shift) - 1
    return keys.astype(position_type), sizes


def _units_of_like_size(sizes: Ints) -> Iterator[Ints]:
    """Split the units that fit in a block into sets that fill one each."""
    units = np.flatnonzero((sizes > 0) & (sizes <= CHUNK_VALUES))
    size_class = (np.log(sizes[units]) / math.log(_SIZE_CLASS_RATIO)).astype(np.int64)
    for value in np.flatnonzero(np.bincount(size_class)):
        members = units[size_class == value]
        for rows in chunks(len(members), int(sizes[members].max())):
            yield members[rows]


def _kept_ranks(count: Ints, trim: Trim) -> tuple[Ints, Ints]:
    """The first and last rank, from 0, between the quantiles of `count` values."""
    last = np.maximum(count - 1, 0)
    slack = 4 * EPSILON * last  # 100 × 0.07 is 7.000000000000001, and must still mean rank 7
    return np.ceil(last * trim[0] - slack).astype(np.int64), np.floor(last * trim[1] + slack).astype(np.int64)


def _block_bounds(block: Floats, trim: Trim, inside: bool) -> Bounds:
    missing = ~np.isfinite(block)
    count = np.full(len(block), block.shape[1])
    if missing.any():
        np.putmask(block, missing, np.inf)  # sorts last
        count -= np.count_nonzero(missing, axis=1)

    first, last = _kept_ranks(count, trim)
    lower, upper = _at_ranks(block, count, first, last)
    if (emptied := np.flatnonzero(lower > upper)).size:
        whole = _kept_ranks(count[emptied], (0.0, 1.0))
        lower[emptied], upper[emptied] = _at_ranks(block[emptied], count[emptied], *whole)
    lower[count == 0] = upper[count == 0] = np.nan
    return _described(lambda: [block], lower, upper, count, inside)


def _at_ranks(block: Floats, count: Ints, first: Ints, last: Ints) -> tuple[Floats, Floats]:
    """Each row's values at two ranks. A row has `count` values, and is infinite elsewhere."""
    width = block.shape[1]
    from_top = np.maximum(count - 1 - last, 0)
    folded_width = max(_LEAST_FOLDED_WIDTH, 2 * (int(max(first.max(), from_top.max())) + 1))
    if width < _LEAST_FOLDS * folded_width:
        ordered, rows = np.sort(block, axis=1), np.arange(len(block))
        return ordered[rows, first], ordered[rows, last]
    negated = -block
    if count.min() < width:
        np.putmask(negated, block == np.inf, np.inf)
    return _at_low_rank(block, first, folded_width), -_at_low_rank(negated, from_top, folded_width)


def _at_low_rank(block: Floats, rank: Ints, folded_width: int) -> Floats:
    """Each row's value at a rank below `folded_width`, without sorting the row.

    Folding a row onto itself by minima gives a short row whose value at that rank is a close upper
    limit to the answer. Only the few values under the limit are then sorted.
    """
    n, width = block.shape
    rows = np.arange(n)
    folded = block[:, : width - width % folded_width].reshape(n, -1, folded_width).min(axis=1)
    folded.sort(axis=1)
    limit = folded[rows, rank]

    under = np.flatnonzero(block < limit[:, None])
    row_of = under // width
    column_of = np.arange(len(under)) - np.searchsorted(row_of, rows)[row_of]
    tail = np.repeat(limit[:, None], max(column_of.max(initial=0), rank.max()) + 1, axis=1)
    tail[row_of, column_of] = block.take(under)
    tail.sort(axis=1)
    return tail[rows, rank]


def _large_unit_bounds(values: Floats, trim: Trim, inside: bool) -> Bounds:
    return streamed_bounds(lambda: [values], trim, inside=inside)


def streamed_bounds(pieces: Callable[[], Iterable[Floats]], trim: Trim, *, inside: bool = False) -> Bounds:
    """`trimmed_bounds` for one unit, whose values `pieces` gives afresh each time it is called.

    It reads them several times over, so as to hold no more than twice what trimming sets aside.
    """

    def parts() -> Iterator[Floats]:
        return (values[None, rows] for values in pieces() for rows in chunks(len(values)))

    def finite_parts() -> Iterator[Floats]:
        return (part[0][np.isfinite(part[0])] for part in parts())

    def from_both_ends(bottom: int, top: int) -> tuple[float, float]:
        """The values with `bottom` others below and with `top` others above."""
        negated = (-part for part in finite_parts())
        return _order_statistic(finite_parts(), bottom), -_order_statistic(negated, top)

    count, lower, upper = sum(map(len, finite_parts())), np.nan, np.nan
    if count:
        first, last = _kept_ranks(np.array(count), trim)
        lower, upper = from_both_ends(int(first), count - 1 - int(last))
        if lower > upper:
            lower, upper = from_both_ends(0, 0)
    return _described(parts, np.array([lower]), np.array([upper]), np.array([count]), inside)


def _order_statistic(pieces: Iterable[Floats], rank: int) -> float:
    """The value of a given rank, from 0, in memory proportional to that rank."""
    smallest = np.empty(2 * (rank + 1) + CHUNK_VALUES)
    filled, limit = 0, np.inf
    for part in pieces:
        below = part[part < limit]
        smallest[filled : filled + len(below)] = below
        filled += len(below)
        if filled > 2 * (rank + 1):
            smallest[:filled].partition(rank)
            filled, limit = rank + 1, smallest[rank]
    smallest[:filled].partition(rank)
    return float(smallest[rank])


def _described(
    pieces: Callable[[], Iterable[Floats]], lower: Floats, upper: Floats, count: Ints, inside: bool
) -> Bounds:
    """`Bounds` for units whose bounds and counts are known, with indexes that count within each unit.

    `pieces` gives matrices with a row for each unit, and at most `CHUNK_VALUES` columns.
    """
    places, counts, start = np.full((2, len(lower)), -1), np.zeros(BINS, dtype=np.int64), 0
    for values in pieces():
        counts += _latent_counts(values, lower[:, None], upper[:, None])
        for place, bound in zip(places, (lower, upper), strict=True):
            first = (values == bound[:, None]).argmax(axis=1)
            np.putmask(place, (place < 0) & (values[np.arange(len(values)), first] == bound), start + first)
        start += values.shape[1]
    found = _look_inside(pieces(), lower, upper) if inside else np.full((3, len(lower)), np.nan)
    return Bounds(lower, upper, count, places[0], places[1], counts, *found)


def _latent_counts(values: Floats, lower: Floats, upper: Floats) -> Ints:
    """The histogram of the values strictly between bounds that broadcast against them."""
    inside = (values > lower) & (values < upper)
    with np.errstate(all="ignore"):  # missing values and zero ranges, which `inside` leaves out
        share = values - lower
        share /= upper - lower
        share *= BINS
    np.fmin(share, BINS - 1, out=share)  # a value just under the upper bound can round up to it
    np.putmask(share, ~inside, BINS)
    return np.bincount(share.astype(np.int64).ravel(), minlength=BINS)[:BINS]


def _look_inside(pieces: Iterable[Floats], lower: Floats, upper: Floats) -> Floats:
    """(3, n) the mean, to about 1e-14 of the range, and the runners-up of the values within the bounds."""
    empty, low, high = np.isnan(lower), lower[:, None], upper[:, None]
    shift = _BITS - np.frexp(high / 2 - low / 2)[1]  # halves, since a range can overflow
    total = np.zeros(len(lower), dtype=object)  # Python's integers, which hold a sum of any size
    count, at_lower, at_upper = np.zeros((3, len(lower)), dtype=np.int64)
    above_lower, below_upper = upper, lower
    for values in pieces:
        kept = (values >= low) & (values <= high)
        above, below = kept & (values > low), kept & (values < high)
        offsets = np.where(kept, values, low) / 2 - low / 2
        offsets[empty] = 0
        total += np.rint(np.ldexp(offsets, shift)).astype(np.int64).sum(axis=1)
        count += np.count_nonzero(kept, axis=1)
        at_lower += np.count_nonzero(values == low, axis=1)
        at_upper += np.count_nonzero(values == high, axis=1)
        above_lower = np.minimum(above_lower, np.where(above, values, high).min(axis=1))
        below_upper = np.maximum(below_upper, np.where(below, values, low).max(axis=1))

    half_offset = np.ldexp(total.astype(np.float64) / np.maximum(count, 1), -shift[:, 0])
    mean = np.clip(low[:, 0] + half_offset + half_offset, lower, upper)
    runners_up = np.where([at_lower > 1, at_upper > 1], [lower, upper], [above_lower, below_upper])
    return np.vstack([mean, np.where(count < _FEWEST_FOR_RUNNERS_UP, np.nan, runners_up)])
