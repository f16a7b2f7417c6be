"""The monitoring model: the centres and ranges of residuals as 2p columns of one shrunk covariance matrix.

In the papers' Σ, the noise of the ranges would blur the correlations of the centres. With x a unit's
deviations in those columns, d² = x'Ωx. That is still a quadratic form, so Shapley values stay exact.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ivcore._baseline.residuals import Residuals
from ivcore._intervals.data import IntervalData
from ivcore._models.conditional import chi2_one
from ivcore._models.interface import Expected, Form
from ivcore._models.metric import Rows, batches, marginal_precisions, times
from ivcore._models.search.moments import medians
from ivcore._models.shrinkage import Cloud, Moments, ShrunkFit, shrinking
from ivcore._support.arrays import Floats, Ints, Mask
from ivcore._support.errors import DataError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonitoringModel(ShrunkFit):
    """`covariance` is that of the centres. Two more (p, p) blocks complete the matrix of all columns."""

    center_range: Floats
    range_range: Floats

    @classmethod
    def _cloud(cls, data: IntervalData, shrinkage: float | str, size: int) -> Cloud:
        a = np.nan_to_num(np.hstack([data.center, data.range]), copy=False)
        origin, scale = np.zeros((2, a.shape[1])), np.ones(a.shape[1])  # residuals are standardised already
        keep, ridge = shrinking(shrinkage, np.abs(a - medians(a)), size)
        return Cloud(a, None, data.latent.range_weights, origin, scale, keep, ridge)

    @classmethod
    def _of_moments(cls, cloud: Cloud, moments: Moments, data: IntervalData) -> Self:
        p, mean, joint = data.n_variables, moments.mean_a, moments.covariance
        blocks = {"center_range": joint[:p, p:], "range_range": joint[p:, p:]}
        return cls(mean[:p], mean[p:], joint[:p, :p], data.latent, data.variables, **blocks)

    @cached_property
    def joint(self) -> Floats:
        """(2p, 2p) the covariance of the centres and then the ranges."""
        return np.block([[self.covariance, self.center_range], [self.center_range.T, self.range_range]])

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.joint).logabsdet)

    def distance2(self, data: IntervalData) -> Floats:
        if not isinstance(data := self._matched(data), Residuals):
            raise DataError("the model was fitted to residuals; pass these data through the Baseline too")
        distance2 = np.empty(data.n_units)
        for rows in batches(data):
            x, omega = self._offsets(data, rows)
            distance2[rows] = np.einsum("ij,ij->i", times(x, omega), x)
        return distance2

    def form(self, data: IntervalData, rows: Rows) -> Form:
        (x, omega), p = self._offsets(data, rows), data.n_variables
        return Form(x[:, :p], x[:, p:], omega[..., :p, :p], omega[..., :p, p:], omega[..., p:, p:])

    def alone(self, data: IntervalData) -> Floats:
        x = np.nan_to_num(np.hstack([data.center - self.center, data.range - self.range]))
        return _solve_pairs(self.joint[None], x, data.n_variables)[0] / self._degrees

    def expected(self, data: IntervalData, level: float) -> Expected:
        n, p = data.lower.shape
        threshold = np.where(self._degrees == 1, chi2_one(level), -2 * math.log1p(-level))
        drop, flagged, best = np.empty((n, p)), np.zeros((n, p), bool), np.empty((n, 2 * p))
        for rows in batches(data, max(p // 8, 1)):
            x, omega = self._offsets(data, rows)
            drop[rows], flagged[rows], excess = _peel(x, omega.reshape(-1, 2 * p, 2 * p), threshold)
            best[rows] = x - excess
        score = np.maximum(drop, 0) / self._degrees
        return Expected(score, flagged, self.center + best[:, :p], self.range + best[:, p:])

    def precisions(self, present: Mask) -> dict[str, Floats]:
        omega, p = marginal_precisions(self.joint, np.tile(present, 2)), present.shape[1]
        return {
            "value": omega[:, :p, :p],
            "center_range": omega[:, :p, p:],
            "range_center": omega[:, p:, :p],
            "range_range": omega[:, p:, p:],
        }

    def arrays(self) -> dict[str, Floats]:
        return super().arrays() | {"center_range": self.center_range, "range_range": self.range_range}

    @cached_property
    def _joint_precision(self) -> Floats:
        return np.asarray(np.linalg.inv(self.joint))

    @property
    def _degrees(self) -> Ints:
        """(p,) 2 for a variable, or 1 if it has no width."""
        return np.where(self.center_range.diagonal() == 0, 1, 2)

    def _offsets(self, data: IntervalData, rows: Rows) -> tuple[Floats, Floats]:
        """x, with zeros for missing cells, and Ω: one for all of these units, or one for each."""
        x = np.nan_to_num(np.hstack([data.center[rows] - self.center, data.range[rows] - self.range]))
        if data.complete[rows].all():
            return x, self._joint_precision
        return x, marginal_precisions(self.joint, np.tile(~data.missing[rows], 2))


def _solve_pairs(matrices: Floats, vectors: Floats, p: int) -> tuple[Floats, Floats]:
    """With M a variable's own 2 × 2 block and v its two entries: (k, p) v'M⁻¹v, and (k, 2p) M⁻¹v."""
    diagonal, cr = matrices.diagonal(0, 1, 2), matrices.diagonal(p, 1, 2)
    cc, rr, c, r = diagonal[:, :p], diagonal[:, p:], vectors[:, :p], vectors[:, p:]
    determinant = cc * rr - cr * cr
    determinant = np.where(determinant > 0, determinant, np.inf)  # a missing cell
    for_c, for_r = (rr * c - cr * r) / determinant, (cc * r - cr * c) / determinant
    return c * for_c + r * for_r, np.hstack([for_c, for_r])


def _peel(x: Floats, omega: Floats, threshold: Floats) -> tuple[Floats, Mask, Floats]:
    """Flag each unit's worst variable, set it free, and score the rest again.

    Gives how far d² falls without each variable, the flags, and by how much x exceeds its expected value.
    Freeing a column is a Gauss-Jordan step on Ω and Ωx. That leaves the other columns' own precision, and
    in a freed column's place its excess.
    """
    p = len(threshold)
    pull = (x[:, None] @ omega)[:, 0]
    drop, excess = _solve_pairs(omega, pull, p)
    flagged, active = np.zeros(drop.shape, dtype=bool), np.arange(len(x))
    omega = np.broadcast_to(omega, (len(x), 2 * p, 2 * p))
    while (over := (ratio := np.where(flagged[active], 0, drop[active] / threshold)).max(axis=1) > 1).any():
        active, omega, pull, worst = active[over], omega[over], pull[over], ratio[over].argmax(axis=1)
        units = np.arange(len(active))
        flagged[active, worst] = True
        for column in (worst, worst + p):
            pivot = omega[units, column, column, None]
            row, own, factor = (
                omega[units, column] / pivot,
                pull[units, column, None] / pivot,
                omega[units, :, column],
            )
            factor[units, column] -= 1  # so that the pivot's row ends up divided by the pivot
            omega -= factor[:, :, None] * row[:, None, :]
            pull -= factor * own
        again, excess[active] = _solve_pairs(omega, pull, p)  # a freed variable's block is the identity
        drop[active] = np.where(flagged[active], drop[active], again)
    return drop, flagged, excess
