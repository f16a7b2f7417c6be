"""The papers' model: the IMCD, with the Interval-Mahalanobis distance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ivcore._cutoffs.cutoff import reweighting_cutoff
from ivcore._cutoffs.detection import exceeds
from ivcore._cutoffs.fdr import fdr_cutoff
from ivcore._intervals.data import IntervalData
from ivcore._models import screening
from ivcore._models.conditional import expected_cells
from ivcore._models.exact_fit import RawSubset, find_raw_subset, flatten
from ivcore._models.interface import Expected, Fit, FitSettings, Flat, Model, Refits
from ivcore._models.metric import Metric, Rows, marginal_precisions
from ivcore._models.quadratic import Form
from ivcore._models.search.refits import refit_models
from ivcore._support.arrays import Floats, Mask, spread
from ivcore._support.errors import DataError, warn
from ivcore.rules import RULES

_ADVISED_UNITS_PER_VARIABLE = 5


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
        return expected_cells(self, data, level)

    def precisions(self, present: Mask) -> dict[str, Floats]:
        return {"value": marginal_precisions(self.correlation, present) / np.outer(self.scale, self.scale)}


def _reweighted(raw: RawSubset, distance2: Floats, settings: FitSettings) -> Mask:
    if settings.reweight == "none" or not raw.free:
        return raw.support.copy()
    sizes = {"n_variables": len(raw.free), "subset_size": int(raw.support.sum())}
    cutoff = reweighting_cutoff(settings.reweight, settings.level, distance2[raw.core], **sizes)
    support = raw.core & (distance2 <= cutoff)
    if (kept := np.count_nonzero(support)) <= len(raw.free):
        raise DataError(f"reweighting keeps {kept} units for {len(raw.free)} variables; raise its level")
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
