"""Outlying cells and expected intervals under the papers' distance. Neither is in the papers."""

from statistics import NormalDist

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._models.interface import Expected
from ivcore._models.metric import Metric, batches, marginal_precisions, times
from ivcore._support.arrays import Floats, Ints, Mask, chunks

_NO_VARIANCE = 1e-14  # of a latent variable, which lies in [−1, 1]
_MAX_PIVOTS = 1000


def expected_cells(estimate: Metric, data: IntervalData, level: float) -> Expected:
    threshold, psi, weights = chi2_one(level), estimate.latent.mean, estimate.latent.range_weights
    score, center, width = (np.empty(data.lower.shape) for _ in range(3))
    flagged = np.empty(data.lower.shape, dtype=bool)
    floor = (data._least_range - estimate.range) / estimate.scale
    for rows in batches(data):
        (c, r), omega = estimate._standardised(data, rows), estimate._precision_for(data, rows)
        a, present = c + r * (psi / 2), ~data.missing[rows]
        score[rows], flags = _flag(a, r, omega, present, estimate, threshold)
        flagged[rows] = flags
        # d² = a'Ωa + r'(V∘Ω)r, so the means a and the ranges r are chosen apart.
        movable = present & (weights.diagonal() > _NO_VARIANCE)
        best_a = _minimise(a, omega, flags, present, np.full(len(psi), -np.inf))
        best_r = _minimise(r, weights * omega, flags & movable, movable, floor)
        center[rows] = estimate.center + estimate.scale * (best_a - best_r * (psi / 2))
        width[rows] = estimate.range + estimate.scale * best_r
    return Expected(score, flagged, center, width)


def chi2_one(level: float) -> float:
    """The quantile of the χ² law with one degree of freedom."""
    return NormalDist().inv_cdf((1 - level) / 2) ** 2


def _scores(a: Floats, r: Floats, omega: Floats, weights: Floats) -> Floats:
    """Leaving out j takes ωω'/Ω_jj from Ω, with ω its row j: d² falls by ((ω'a)² + (ω∘r)'V(ω∘r))/Ω_jj."""
    total = times(a, omega) ** 2
    values, vectors = np.linalg.eigh(weights)
    for factor in (vectors * np.sqrt(np.abs(values))).T[values > _NO_VARIANCE]:
        total += times(r * factor, omega) ** 2
    diagonal = np.einsum("...jj->...j", omega)
    return np.asarray(total / np.where(diagonal > 0, diagonal, 1))


def _flag(
    a: Floats, r: Floats, omega: Floats, present: Mask, estimate: Metric, threshold: float
) -> tuple[Floats, Mask]:
    """Flag each unit's worst cell, leave it out, and score the rest again."""
    weights = estimate.latent.range_weights
    score, left = _scores(a, r, omega, weights), present.copy()
    active = np.arange(len(a))
    while active.size:
        candidates = np.where(left[active], score[active], 0)
        over = candidates.max(axis=1) > threshold
        active = active[over]
        left[active, candidates[over].argmax(axis=1)] = False
        for piece in chunks(len(active), weights.size):
            rows = active[piece]
            again = _scores(a[rows], r[rows], marginal_precisions(estimate.correlation, left[rows]), weights)
            score[rows] = np.where(left[rows], again, score[rows])
    return score, present & ~left


def _minimise(x: Floats, form: Floats, free: Mask, movable: Mask, floor: Floats) -> Floats:
    """For each unit and j: entry j of the y ≥ floor that minimises y'Wy and equals x outside `free` and j.

    `form` is W, one for all units or one each. Entries that are not `movable` stay as they are.
    """
    p = x.shape[1]
    pull = times(np.where(free, 0, x), form)  # from the fixed entries alone, so a wild cell costs no digits
    diagonal = np.einsum("...jj->...j", form)
    best = np.maximum(x - pull / np.where(movable, diagonal, 1), floor)
    counts = free.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        group = np.flatnonzero(counts == count)
        for piece in chunks(len(group), p * (count + 1) ** 2):
            rows = group[piece]
            own = np.broadcast_to(form, (len(x), p, p))
            best[rows] = _minimise_jointly(rows, x, own, pull, free, movable, floor)
    return np.asarray(np.where(movable, best, x))


def _minimise_jointly(
    rows: Ints, x: Floats, form: Floats, pull: Floats, free: Mask, movable: Mask, floor: Floats
) -> Floats:
    """`_minimise` for k units with f free entries each: p problems a unit, on its free entries and then j."""
    k, p = len(rows), x.shape[1]
    own = np.nonzero(free[rows])[1].reshape(k, 1, -1)
    places = np.concatenate([own.repeat(p, axis=1), np.tile(np.arange(p)[:, None], (k, 1, 1))], axis=2)
    unit = rows[:, None, None]
    matrices = form[unit[..., None], places[..., :, None], places[..., None, :]]
    extra = movable[rows] & ~free[rows]
    gradient = pull[unit, places] - matrices[..., -1] * (x[rows] * extra)[..., None]
    used = np.ones(places.shape, dtype=bool)
    used[..., -1] = extra
    flat = (array.reshape(k * p, *array.shape[2:]) for array in (matrices, gradient, used, floor[places]))
    solution = _bounded_minimum(*flat).reshape(places.shape)
    slot = np.argmax(places == np.arange(p)[:, None], axis=2)
    return np.take_along_axis(solution, slot[..., None], axis=2)[..., 0]


def _bounded_minimum(matrices: Floats, gradient: Floats, used: Mask, floors: Floats) -> Floats:
    """Minimise y'Wy + 2g'y over y ≥ floor for many small problems, with the unused entries at zero.

    Murty's rule: solve with some entries held at their floor, then switch the first entry that is
    wrong, held or not. That ends for any positive definite W.
    """
    solution, held = np.zeros(gradient.shape), np.zeros(gradient.shape, dtype=bool)
    open_ = np.arange(len(gradient))
    for _ in range(_MAX_PIVOTS):
        w, g, floor, loose = matrices[open_], gradient[open_], floors[open_], used[open_] & ~held[open_]
        system = np.where(loose[..., None], w, np.eye(g.shape[1]))
        target = np.where(loose, -g, np.where(held[open_], floor, 0))
        solution[open_] = y = np.linalg.solve(system, target[..., None])[..., 0]
        wrong = (loose & (y < floor)) | (held[open_] & (times(y, w) + g < 0))
        unsolved = wrong.any(axis=1)
        if not (open_ := open_[unsolved]).size:
            break
        held[open_, wrong[unsolved].argmax(axis=1)] ^= True
    return solution
