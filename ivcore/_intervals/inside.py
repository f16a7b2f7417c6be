"""What lies inside an interval: the mean of its values, and the values next to its bounds."""

from collections.abc import Iterable

import numpy as np

from ivcore._support.arrays import CHUNK_VALUES, Floats

# Values are summed as integers of this many bits, so that the sum does not depend on their order or on how
# they are cut into pieces. The sum of one piece then just fits in 64 bits.
_BITS = 63 - CHUNK_VALUES.bit_length()
_FEWEST_FOR_RUNNERS_UP = 3  # of two values, each one's runner-up is only the other bound


def look_inside(pieces: Iterable[Floats], lower: Floats, upper: Floats) -> Floats:
    """The mean, the second lowest and the second highest of the values within each unit's bounds.

    Args:
        pieces: Matrices with a row for each unit, and at most `CHUNK_VALUES` columns.
        lower, upper: (n,) bounds, each of which is one of its unit's values; not finite for an empty unit.

    Returns:
        A (3, n) array. The mean is exact to about 1e-14 of the range.
    """
    empty = ~np.isfinite(lower)
    low, high = (np.where(empty, np.nan, bound)[:, None] for bound in (lower, upper))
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
