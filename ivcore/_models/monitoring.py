"""The model of residuals, in which centres and ranges are 2p columns of one covariance matrix.

With x a unit's deviations in those columns, d² = x'Ωx. That is still a quadratic form, so the Shapley value
of a variable is exactly the sum of those of its two columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore._baseline.residuals import Residuals, as_points, no_width, point_names
from ivcore._estimate import Estimate
from ivcore._explanations.cells import Cells, threshold_of
from ivcore._explanations.shapley import Explanation
from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent
from ivcore._support.arrays import Floats, Ints, Mask, chunks
from ivcore._support.errors import DataError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointEstimate(Estimate):
    """`covariance` is that of the centres, and `points` the estimate of all 2p columns."""

    points: Estimate

    @classmethod
    def of_points(cls, mean: Floats, covariance: Floats, latent: Latent, variables: Sequence[str]) -> Self:
        """From the (2p,) mean and (2p, 2p) covariance of the centres and then the ranges."""
        p = len(variables)
        points = Estimate(mean, np.zeros(2 * p), covariance, no_width(2 * p), point_names(variables))
        return cls(mean[:p], mean[p:], covariance[:p, :p], latent, variables, points=points)

    @property
    def log_determinant(self) -> float:
        return self.points.log_determinant

    def distance2(self, data: IntervalData) -> Floats:
        return self.points.distance2(as_points(self._residuals(data)))

    def explain(self, data: IntervalData) -> Explanation:
        data = self._residuals(data)
        p, parts = data.n_variables, np.empty((3, *data.lower.shape))
        for rows in chunks(data.n_units, p if data.complete.all() else 4 * p * p, values=1 << 20):
            x, omega = self._offsets(data, rows)
            c, r = x[:, :p], x[:, p:]
            from_c, from_r = (c[:, None] @ omega[..., :p, :])[:, 0], (r[:, None] @ omega[..., p:, :])[:, 0]
            parts[:, rows] = c * from_c[:, :p], r * from_r[:, p:], c * from_r[:, :p] + r * from_c[:, p:]
        parts[:, data.missing] = np.nan
        return JointExplanation(
            parts.sum(axis=0), parts[0], parts[1], parts[2], self.distance2(data), self, data
        )

    def precisions(self, present: Mask) -> Floats:
        """(k, 2p, 2p) Ω on the variables in each row of `present`, and zero elsewhere."""
        return self.points._precisions(np.tile(present, 2)) / np.outer(self.points.scale, self.points.scale)

    def _offsets(self, data: IntervalData, rows: slice) -> tuple[Floats, Floats]:
        """x, with zeros for missing cells, and Ω: one for all of these units, or one for each."""
        x = np.nan_to_num(np.hstack([data.center[rows], data.range[rows]]) - self.points.center)
        return x, self.points.precision if data.complete[rows].all() else self.precisions(~data.missing[rows])

    def _residuals(self, data: IntervalData) -> Residuals:
        if not isinstance(matched := self._matched(data), Residuals):
            raise DataError("the model was fitted to residuals; pass these data through the Baseline too")
        return matched


@dataclass(frozen=True, eq=False, repr=False)
class JointExplanation(Explanation):
    estimate: JointEstimate
    data: Residuals

    def _interaction_rows(self, rows: slice) -> Floats:
        x, omega = self.estimate._offsets(self.data, rows)
        p, missing = self.data.n_variables, self.data.missing[rows]
        x, omega = x.reshape(-1, 2, p), omega.reshape(-1, 2, p, 2, p)
        of_center, of_range = (
            x[:, s, :, None] * (omega[:, s, :, 0] * x[:, 0, None] + omega[:, s, :, 1] * x[:, 1, None])
            for s in (0, 1)
        )
        pairs: Floats = 2 * (of_center + of_range)
        np.einsum("kjj->kj", pairs)[:] -= self.values[rows]
        pairs[missing[:, :, None] | missing[:, None, :]] = np.nan
        return pairs

    def _alone(self) -> Floats:
        points, p = self.estimate.points, self.data.n_variables
        x = np.nan_to_num(np.hstack([self.data.center, self.data.range]) - points.center)
        return _solve_pairs(points.covariance[None], x, p)[0] / self._degrees()

    def _degrees(self) -> Ints:
        """(p,) 2 for a variable, or 1 if it has no width."""
        p = self.data.n_variables
        return np.where(self.estimate.points.covariance.diagonal(p) == 0, 1, 2)

    def cells(self, level: float = 0.99) -> Cells:
        data, degrees, p = self.data, self._degrees(), self.data.n_variables
        threshold = np.where(degrees == 1, threshold_of(level), -2 * math.log1p(-level))
        drop, flagged, best = (
            np.empty((data.n_units, p)),
            np.zeros((data.n_units, p), bool),
            np.empty((data.n_units, 2 * p)),
        )
        for rows in chunks(data.n_units, 4 * p * p, values=1 << 21):
            x, omega = self.estimate._offsets(data, rows)
            drop[rows], flagged[rows], excess = _peel(x, omega.reshape(-1, 2 * p, 2 * p), threshold)
            best[rows] = self.estimate.points.center + x - excess
        lower, upper = data._usual.bounds(best[:, :p], best[:, p:])
        score = np.maximum(drop, 0) / degrees
        for table in (score, lower, upper):
            table[data.missing] = np.nan
        return Cells(score, flagged, lower, upper, data.units, data.variables)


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
