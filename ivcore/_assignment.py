"""Describes each unit by its own items, so that a shared item can go to the unit that it resembles most.

Items are rows of q numbers, and `codes` say which unit each belongs to. They may not fit in memory at once,
so they are passed a column at a time, or in pieces of consecutive rows.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from ivcore._estimate import Estimate
from ivcore._imcd import IMCD
from ivcore._intervals.aggregation import Groups
from ivcore._intervals.data import IntervalData
from ivcore._models.metric import patterns
from ivcore._support.arrays import Floats, Ints, chunks, rows_by_code
from ivcore._support.errors import DataError

MOST_ITEMS = 10_000
"""A larger unit is described by a random sample of this many items."""

# A singular covariance may still compete: its standardised eigenvalues are raised to this, so that an
# item which leaves the unit's hyperplane is very far and one which stays on it is judged as usual.
_LEAST_EIGENVALUE = 1e-10


def medians(columns: Iterable[Floats], codes: NDArray[Any], n_units: int) -> tuple[Floats, Floats]:
    """(units, q) each unit's medians, and how many of its values equal them. The columns are reordered."""
    # A unit that is alone may be very large, so it is neither indexed nor copied.
    groups = Groups(codes, n_units) if n_units > 1 else None
    found = []
    for values in columns:
        found.append(own := np.zeros((2, n_units)))
        if groups is None:
            own[:, 0] = _median(values)
            continue
        slots = groups.arranged([values])
        for unit, stretch in groups.large_units(slots):
            own[:, unit] = _median(stretch)
        for units, block in groups.blocks(slots):
            block.sort()
            count = groups.sizes[units]
            rows = np.arange(len(units))
            median = (block[rows, (count - 1) // 2] + block[rows, count // 2]) / 2
            own[:, units] = median, (block == median[:, None]).sum(axis=1)
    median, tied = np.stack(found, axis=-1)
    return median, tied


def _median(values: Floats) -> tuple[float, int]:
    values.partition(middle := len(values) // 2)  # np.median selects several places, which is slower
    median = values[middle] if len(values) % 2 else (values[:middle].max() + values[middle]) / 2
    return median, int(np.count_nonzero(values == median))


def covariances(pieces: Iterable[Floats], codes: NDArray[Any], median: Floats, count: Ints) -> Floats:
    """(units, q, q) sample covariances.

    Deviations from the median are summed, and not the values themselves. The median is within a standard
    deviation of the mean, so subtracting the squared sums loses few digits.
    """
    (n_units, q), start = median.shape, 0
    sums, products = np.zeros((n_units, q)), np.zeros((n_units, q, q))
    for values in pieces:
        if n_units == 1:
            deviation = values - median
            sums += deviation.sum(axis=0)
            products += deviation.T @ deviation
            continue
        own = codes[start : (start := start + len(values))].astype(np.intp)
        deviation = median.take(own, axis=0)
        np.subtract(values, deviation, out=deviation)
        # With a weight for each item in its unit's row, a matrix product adds up all columns in one pass.
        weights = csc_array((np.ones(len(own)), own, np.arange(len(own) + 1)), (n_units, len(own)))
        sums += weights @ deviation
        for j in range(q):
            weights.data = np.ascontiguousarray(deviation[:, j])
            products[:, j] += weights @ deviation
    products -= sums[:, :, None] * sums[:, None, :] / np.maximum(count, 1)[:, None, None]
    products /= np.maximum(count - 1, 1)[:, None, None]
    return products


def distance2(values: Floats, codes: Ints, center: Floats, covariance: Floats) -> Floats:
    """The squared Mahalanobis distance of each item to its unit, on the columns that the item has.

    It is infinite for an item without values, and for the code -1, which stands for a unit without a model.
    """
    found = np.full(len(values), np.inf)
    distinct, pattern = patterns(np.isfinite(values))
    for present, rows in zip(distinct, rows_by_code(pattern), strict=True):
        on, known = np.flatnonzero(present), rows[codes[rows] >= 0]
        known = known[np.argsort(codes[known])]  # so that a unit is in few pieces, and seldom whitened again
        for piece in chunks(len(known) if len(on) else 0, values=1 << 14):
            some = known[piece]
            units, inverse = np.unique(codes[some], return_inverse=True)
            whitening = _whitening(covariance[np.ix_(units, on, on)], center[np.ix_(units, on)])
            deviation = values[np.ix_(some, on)] - center[np.ix_(codes[some], on)]
            found[some] = np.square(np.einsum("nj,njk->nk", deviation, whitening[inverse])).sum(axis=1)
    return found


def _whitening(covariance: Floats, center: Floats) -> Floats:
    """W with W W' = Σ⁻¹, found in standardised columns: raw ones can have a condition number of 1e21."""
    scale = np.sqrt(np.einsum("ujj->uj", covariance))
    scale = np.where(scale > 0, scale, np.where(center != 0, np.abs(center), 1.0))
    values, vectors = np.linalg.eigh(covariance / (scale[:, :, None] * scale[:, None, :]))
    roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    return np.asarray(vectors / scale[:, :, None] / roots[:, None, :])


def generator(seed: int, label: str) -> np.random.Generator:
    """A unit's own random numbers, which do not depend on the other units in its partition."""
    return np.random.default_rng([seed, int.from_bytes(hashlib.sha256(label.encode()).digest()[:16])])


def samples(
    pieces: Iterable[Floats], codes: NDArray[np.unsignedinteger], generators: dict[int, np.random.Generator]
) -> Iterator[tuple[int, Floats]]:
    """The code and sampled items of each unit in `generators`. Only the sampled rows stay in memory."""
    sampled = np.zeros(len(codes), dtype=bool)
    for code, rows in enumerate(rows_by_code(codes)):
        if rng := generators.get(code):
            sampled[rows if len(rows) <= MOST_ITEMS else rng.choice(rows, MOST_ITEMS, replace=False)] = True

    kept, start = [], 0
    for piece in pieces:
        kept.append(piece[sampled[start : (start := start + len(piece))]])
    values, rows_of = np.concatenate(kept), rows_by_code(codes[sampled])
    return ((code, values[rows_of[code]]) for code in sorted(generators))


def mcd(items: Floats, rng: np.random.Generator) -> Estimate | None:
    """The reweighted MCD; None if there are too few items, or if a column is constant or a copy of others."""
    try:
        estimate = IMCD(random_state=rng).fit(IntervalData.from_bounds(items, items)).estimate_
    except DataError:
        return None
    return estimate if len(estimate.center) == items.shape[1] else None
