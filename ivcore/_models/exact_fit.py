"""The raw subset when it may be flat: when its units share an interval, or lie on a hyperplane.

Such a subset has determinant zero, and says nothing about the spread across the flat. So the units off it
are set apart, the search goes on among the others in the remaining directions, and Σ gets a small
variance across the flat, which puts every unit that leaves it very far away.
"""

from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent
from ivcore._models.metric import SMALLEST_LOADING, Metric, batches
from ivcore._models.screening import Typical, shared_intervals
from ivcore._models.search.subsets import minimum_determinant_subset
from ivcore._support.arrays import Floats, Mask
from ivcore._support.frames import quoted

_FLAT_EIGENVALUE = 1e-12  # of the correlation matrix
_NEAREST_APART = 1e4  # the d² of the unit that leaves the flat by least
_VARIANCE_LIMITS = (1e-8, 1e-4)  # across a hyperplane, in standardised columns: Σ has to stay invertible


@dataclass(eq=False)
class RawSubset:
    """Masks are over the units of the complete data that it was found in."""

    support: Mask
    core: Mask
    """The units on the flat; all, if there is none."""
    free: list[str]
    """Variables that span the flat."""
    ridge: Floats
    """(p, p) what is added to Σ."""
    notes: list[str] = field(default_factory=list)


def find_raw_subset(data: IntervalData, size: int, rng: np.random.Generator) -> RawSubset:
    n, p = data.n_units, data.n_variables
    raw = RawSubset(np.zeros(n, dtype=bool), np.ones(n, dtype=bool), list(data.variables), np.zeros((p, p)))
    for j, differs in sorted(shared_intervals(data, size).items(), key=lambda entry: entry[1].sum()):
        # Several such variables, each with its own exceptions, must still leave a majority to fit.
        if np.count_nonzero(raw.core & ~differs) >= max(p + 2, n / 2):
            _set_apart_by_interval(raw, data, j, differs)
    while True:
        raw.support = raw.core.copy()
        if raw.free:
            core = data.take(raw.core, raw.free)
            raw.support[raw.core] = minimum_determinant_subset(core, min(size, core.n_units), rng)
        if not flatten(raw, data, raw.support):
            return raw


def flatten(raw: RawSubset, data: IntervalData, support: Mask) -> bool:
    """If the units in `support` lie on a flat that `raw` does not know yet, add it."""
    if not raw.free:
        return False
    free = data.take(variables=raw.free)
    # Bounds that obey a relation are flat under equal latent families, even if the estimated ones differ.
    latents = [free.latent]
    if np.ptp(free.latent.mean) or np.ptp(free.latent.cross_moments) or not free.latent.range_weights.all():
        latents.insert(0, Latent.uniform(free.n_variables))
    for latent in latents:
        estimate = Metric.of(free, support, latent)
        if (constant := np.flatnonzero(estimate._constant)).size:
            j = data.variables.index(raw.free[constant[0]])
            column = data.take(variables=[data.variables[j]])
            typical = Typical.of(column.take(support))
            same = ~typical.differs(column)[:, 0]
            if not latent.range_weights.all():
                same = np.abs(column.center[:, 0] - typical.center) <= typical.noise
            _set_apart_by_interval(raw, data, j, ~(same | support))
            return True
        values, vectors = np.linalg.eigh(estimate.correlation)
        if (is_flat := values <= _FLAT_EIGENVALUE * values[-1]).any():
            _set_apart_by_plane(raw, data, support, estimate, vectors[:, is_flat])
            return True
    return False


def _set_apart_by_interval(raw: RawSubset, data: IntervalData, j: int, differs: Mask) -> None:
    name = data.variables[j]
    column = data.take(variables=[name])
    shared = Metric.of(column, ~differs)
    offsets = shared.mallows_distance2(column)[differs]
    offsets = offsets[offsets > 0]
    least = offsets.min() / _NEAREST_APART if offsets.size else 1.0
    raw.ridge[j, j] += max(least, (4 * shared._rounding[0]) ** 2)
    raw.free.remove(name)
    raw.core &= ~differs
    raw.notes.append(_note(differs, f"have the same interval for {quoted([name])}"))


def _set_apart_by_plane(
    raw: RawSubset, data: IntervalData, support: Mask, flat: Metric, normals: Floats
) -> None:
    across = normals @ normals.T
    free = data.take(variables=raw.free)
    off = np.concatenate([flat._form(*flat._standardised(free, rows), across) for rows in batches(free)])
    differs = off > 100 * max(off[support].max(), _FLAT_EIGENVALUE)
    variance = np.clip(off[differs].min(initial=np.inf) / _NEAREST_APART, *_VARIANCE_LIMITS)
    columns = [data.variables.index(name) for name in raw.free]
    raw.ridge[np.ix_(columns, columns)] += variance * across * np.outer(flat.scale, flat.scale)
    related = compress(raw.free, across.diagonal() > SMALLEST_LOADING**2)
    raw.notes.append(_note(differs | ~raw.core, f"obey a linear relation among {quoted(related)}"))
    raw.core &= ~differs
    names = list(raw.free)
    # Each relation makes one variable redundant: pivot on the most involved.
    for _ in range(normals.shape[1]):
        j = int(across.diagonal().argmax())
        raw.free.remove(names[j])
        across = across - np.outer(across[j], across[j]) / across[j, j]


def _note(differs: Mask, what: str) -> str:
    others = np.count_nonzero(differs)
    return (
        f"{len(differs) - others:,} of {len(differs):,} units {what}, so the covariance is regularised;"
        f" the {others:,} that differ stay out of the fit and are extreme"
    )
