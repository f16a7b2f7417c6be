"""The papers' model: the IMCD, with the Interval-Mahalanobis distance."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from ivcore._cutoffs.detection import exceeds, reweighting_cutoff
from ivcore._cutoffs.fdr import fdr_cutoff
from ivcore._intervals.data import IntervalData
from ivcore._models import screening
from ivcore._models.exact_fit import RawSubset, find_raw_subset, flatten
from ivcore._models.interface import Expected, Fit, FitSettings, Flat, Model, Refits
from ivcore._models.metric import Form, Metric, Rows, batches, marginal_precisions, times
from ivcore._models.search.refits import refit_models
from ivcore._support.arrays import Floats, Ints, Mask, chunks, spread
from ivcore._support.errors import DataError, warn
from ivcore.rules import RULES

_ADVISED_UNITS_PER_VARIABLE = 5
_NO_VARIANCE = 1e-14  # of a latent variable, which lies in [−1, 1]
_MAX_PIVOTS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class PapersModel(Model):
    @classmethod
    def screen(cls, data: IntervalData) -> dict[str, str]:
        left_out = screening.mostly_missing(data)
        data = screening.without(data, left_out)
        left_out |= screening.unvarying(data.take(data.complete))
        data = screening.without(data, left_out)
        # Among fewer units every variable is a copy of the others, and the fit refuses them anyway.
        if data.complete.sum() >= data.n_variables + 2:
            left_out |= screening.copies(data.take(data.complete))
        return left_out

    @classmethod
    def fit(cls, data: IntervalData, settings: FitSettings) -> Fit:
        complete = data.take(learnt := data._learnt)
        _check_enough_units(data, complete.n_units, settings)
        size = settings.subset_size(complete.n_units)
        raw = find_raw_subset(complete, size, np.random.default_rng(settings.random_state))
        raw_model = cls._regularised(complete, raw.support, raw.ridge)
        support = _reweighted(raw, raw_model.distance2(complete), settings)
        while np.count_nonzero(support) < size and flatten(raw, complete, support):
            pass  # fewer units than the raw subset's may be flat where it was not
        for note in raw.notes:
            warn(note)
        model = cls._regularised(complete, support, raw.ridge)
        return Fit(
            model=model,
            raw_model=raw_model,
            support=spread(support, learnt),
            raw_support=spread(raw.support, learnt),
            core=spread(raw.core, learnt),
            apart=spread(~raw.core, learnt),
            rank=len(raw.free),
            distance2=model.distance2(data),
            flat=Flat(raw.free, raw.ridge) if raw.ridge.any() else None,
        )

    @classmethod
    def _regularised(cls, data: IntervalData, support: Mask, ridge: Floats) -> Self:
        model = cls.of(data, support)
        return replace(model, covariance=model.covariance + ridge) if ridge.any() else model

    @classmethod
    def classical(cls, data: IntervalData, fit: Fit, settings: FitSettings) -> Metric:
        return cls.of(data, data._learnt)

    @classmethod
    def readmitted(cls, data: IntervalData, fit: Fit, settings: FitSettings) -> int:
        """A rule that is fitted to the distances can take a crowd of outliers for a long tail."""
        if settings.reweight not in RULES or not RULES[settings.reweight].fitted or not fit.rank:
            return 0
        raw = fit.raw_model.distance2(data)
        far = raw > fdr_cutoff(np.sort(raw[fit.core]), 0.01, floor=3 * fit.rank)
        return int(np.count_nonzero(far & fit.support))

    @classmethod
    def stability(cls, data: IntervalData, settings: FitSettings, refits: Refits) -> Floats | None:
        flat, p, core = refits.flat, data.n_variables, refits.core
        free, ridge = flat or (list(data.variables), np.zeros((p, p)))
        rows, wanted = refits.wanted, data.take(refits.rows)
        apart, counts, done = (data._learnt & ~core)[rows], np.zeros(len(rows)), 0
        if not free:
            return None
        for refit in refit_models(data.take(core, free), settings, refits.count, refits.rule, refits.mild):
            in_fit = spread(refit.support, core)
            try:
                distance2 = cls._regularised(data, in_fit, ridge).distance2(wanted)
            except DataError:  # this refit's units happen to be flat
                continue
            counts += apart | exceeds(refit.cutoff, distance2, in_fit[rows])
            done += 1
        return counts / done if done else None

    def form(self, data: IntervalData, rows: Rows) -> Form:
        (c, r), omega = self._standardised(data, rows), self._precision_for(data, rows)
        cross, ranges = omega * self.latent.mean / 2, omega * self.latent.cross_moments / 4
        return Form(np.stack([c, r], axis=1), np.block([[omega, cross], [cross.swapaxes(-1, -2), ranges]]))

    def alone(self, data: IntervalData) -> Floats:
        c, r = self._standardised(data, slice(None))
        return np.asarray((c + r * self.latent.mean / 2) ** 2 + self.latent.range_weights.diagonal() * r**2)

    def expected(self, data: IntervalData, level: float) -> Expected:
        """Neither outlying cells nor expected intervals are in the papers."""
        threshold = NormalDist().inv_cdf((1 - level) / 2) ** 2  # the χ²₁ quantile
        psi, weights = self.latent.mean, self.latent.range_weights
        score, center, width = (np.empty(data.lower.shape) for _ in range(3))
        flagged = np.empty(data.lower.shape, dtype=bool)
        floor = (data._least_range - self.range) / self.scale
        for rows in batches(data):
            (c, r), omega = self._standardised(data, rows), self._precision_for(data, rows)
            a, present = c + r * (psi / 2), ~data.missing[rows]
            score[rows], flags = _flag(a, r, omega, present, self, threshold)
            flagged[rows] = flags
            # d² = a'Ωa + r'(V∘Ω)r, so the means a and the ranges r are chosen apart.
            movable = present & (weights.diagonal() > _NO_VARIANCE)
            best_a = _minimise(a, omega, flags, present, np.full(len(psi), -np.inf))
            best_r = _minimise(r, weights * omega, flags & movable, movable, floor)
            center[rows] = self.center + self.scale * (best_a - best_r * (psi / 2))
            width[rows] = self.range + self.scale * best_r
        return Expected(score, flagged, center, width)

    def precisions(self, present: Mask) -> dict[str, Floats]:
        return {"value": marginal_precisions(self.correlation, present) / np.outer(self.scale, self.scale)}


def _reweighted(raw: RawSubset, distance2: Floats, settings: FitSettings) -> Mask:
    if settings.reweight == "none" or not raw.free:
        return raw.support.copy()
    rule, level, p, size = settings.reweight, settings.level, len(raw.free), int(raw.support.sum())
    cutoff = reweighting_cutoff(rule, level, distance2[raw.core], n_variables=p, subset_size=size)
    support = raw.core & (distance2 <= cutoff)
    if (kept := np.count_nonzero(support)) <= p:
        raise DataError(f"reweighting keeps {kept} units for {p} variables; raise its level")
    return support


def _check_enough_units(data: IntervalData, n: int, settings: FitSettings) -> None:
    p, incomplete = data.n_variables, int((~data.complete).sum())
    variables = "1 variable" if p == 1 else f"{p} variables"
    if settings.subset_size(n) < p + 2:
        needed = next(count for count in range(p + 2, 2 * p + 5) if settings.subset_size(count) >= p + 2)
        gaps = f" (not counting {incomplete:,} with missing cells)" if incomplete else ""
        raise DataError(
            f"too few units: {n}{gaps} for {variables}, where at least {needed} are needed; "
            "add units or use fewer variables"
        )
    screening.warn_of_gaps(incomplete, data.n_units)
    if n < _ADVISED_UNITS_PER_VARIABLE * p:
        warn(
            f"only {n} units for {variables}: with fewer than {_ADVISED_UNITS_PER_VARIABLE * p} "
            "the fit is unstable and may flag regular units"
        )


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
