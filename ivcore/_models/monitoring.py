"""The monitoring model: two views of a unit's residuals, whose squared distances are added up.

The first view takes the residual centres, ranges and means as columns of one shrunk covariance matrix. In the
papers' Σ, the noise of the ranges would blur the correlations of the centres. The second is in `neighbours`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ivcore import _constants as constants
from ivcore._baseline.residuals import PARTS, Residuals
from ivcore._intervals.data import IntervalData
from ivcore._models import screening
from ivcore._models.interface import Expected, Fit, FitSettings, Refits
from ivcore._models.metric import Metric, Rows, batches, marginal_precisions
from ivcore._models.neighbours import Alike, Neighbours, columns_of
from ivcore._models.quadratic import Form
from ivcore._models.search.moments import medians
from ivcore._models.shrinkage import Cloud, Moments, ShrunkFit, shrinking
from ivcore._support.arrays import Floats, Mask, finite
from ivcore._support.errors import DataError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonitoringModel(ShrunkFit):
    """`covariance` is that of the centres alone.

    Attributes:
        location, joint: The mean and covariance of all columns: the centres, the ranges, and any means.
        weights: Those of the first view's squared distance and of the second's.
    """

    location: Floats
    joint: Floats
    neighbours: Neighbours | None = None
    weights: tuple[float, float] = (1.0, 0.0)

    @classmethod
    def screen(cls, data: IntervalData) -> dict[str, str]:
        """A variable that most units lack stays, since it may be new. If nothing has moved yet, all stay:
        a run that refused such data would miss the first move."""
        columns = np.flatnonzero(data.missing.all(axis=0))
        absent = {data.variables[j]: "no unit has a usual value for it" for j in columns}
        left_out = absent | screening.unvarying(screening.without(data, absent))
        return absent if len(left_out) == data.n_variables else left_out

    @classmethod
    def fit(cls, data: IntervalData, settings: FitSettings) -> Fit:
        fit, residuals = super().fit(data, settings), _residuals(data)
        rng = np.random.default_rng(settings.random_state)
        if (neighbours := Neighbours.sample(residuals.take(fit.core), rng)) is None:
            return fit
        views = np.stack([fit.distance2, finite(neighbours.distance2(residuals))])
        # Each view is measured by the edge of its own bulk, and their sum has that of the first.
        core = np.flatnonzero(fit.core)
        first, second = views[:, core[:: 1 + len(core) // 50_000]]
        edge = float(np.quantile(first, constants.BULK))
        # Among many units in few columns, neighbours are so near that one scale is the finer measure.
        ratio = constants.NEIGHBOUR_WEIGHT * edge / max(np.quantile(second, constants.BULK), 1)
        weight = edge / np.quantile(first + ratio * second, constants.BULK) if edge else 1.0
        assert isinstance(fit.model, cls)
        model = replace(fit.model, neighbours=neighbours, weights=(weight, weight * ratio))
        return replace(fit, model=model, distance2=np.array(model.weights) @ views)

    @classmethod
    def _cloud(cls, data: IntervalData, shrinkage: float | str, size: int) -> Cloud:
        a = finite(columns_of(_residuals(data))).reshape(data.n_units, -1)
        origin, scale = np.zeros((2, a.shape[1])), np.ones(a.shape[1])  # residuals are standardised already
        keep, ridge = shrinking(shrinkage, np.abs(a - medians(a)), size)
        ridge[data.n_variables :] += constants.SHAPE_RIDGE
        return Cloud(a, None, data.latent.range_weights, origin, scale, keep, ridge)

    @classmethod
    def _of_moments(cls, cloud: Cloud, moments: Moments, data: IntervalData) -> Self:
        p, mean, joint = data.n_variables, moments.mean_a, moments.covariance
        return cls(
            mean[:p], mean[p : 2 * p], joint[:p, :p], data.latent, data.variables, location=mean, joint=joint
        )

    @classmethod
    def _refitted_share(cls, data: IntervalData, refits: Refits) -> tuple[float, Floats | float]:
        """A refit leaves the neighbours as they are."""
        model = refits.model
        assert isinstance(model, cls)
        return model.weights[0], refits.distance2 - model._first_view(data)

    @classmethod
    def from_arrays(cls, moments: Metric, arrays: Mapping[str, NDArray[Any]]) -> Self:
        neighbours = None
        if "points" in arrays:  # a fit to few units has none
            neighbours = Neighbours(arrays["points"], arrays["units"], arrays["groups"])
        first, second = arrays["weights"]
        return cls(
            moments.center,
            moments.range,
            moments.covariance,
            moments.latent,
            moments.variables,
            location=arrays["location"],
            joint=arrays["joint"],
            neighbours=neighbours,
            weights=(first, second),
        )

    def arrays(self) -> dict[str, NDArray[Any]]:
        own = {"location": self.location, "joint": self.joint, "weights": np.array(self.weights)}
        if self.neighbours is None:
            return own
        return own | {name: getattr(self.neighbours, name) for name in ("points", "units", "groups")}

    @property
    def mean(self) -> Floats | None:
        return self.location[2 * len(self.center) :] if self._parts == len(PARTS) else None

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.joint).logabsdet)

    def distance2(self, data: IntervalData) -> Floats:
        distance2 = self._first_view(data := _residuals(self._matched(data)))
        if self.neighbours:
            distance2 += self.weights[1] * np.nan_to_num(self.neighbours.distance2(data))
        return distance2

    def shapley_parts(self, data: IntervalData) -> Floats:
        parts = super().shapley_parts(data)
        if self.neighbours:
            parts += self.weights[1] * np.nan_to_num(self.neighbours.shapley_parts(_residuals(data)))
        return parts

    def most_alike(self, data: IntervalData) -> Alike | None:
        if self.neighbours is None:
            return None
        units, distance2 = self.neighbours.most_alike(_residuals(data))
        return Alike(units, self.weights[1] * distance2)

    def form(self, data: IntervalData, rows: Rows) -> Form:
        x, omega = self._offsets(data, rows)
        return Form(x, self.weights[0] * omega)

    def alone(self, data: IntervalData) -> Floats:
        x = self._offsets(data, slice(None), precision=False)[0]
        return _by_variable(self.joint[None], x)[0] / self._degrees

    def expected(self, data: IntervalData, level: float) -> Expected:
        """By the first view."""
        from scipy.special import chdtri

        n, p = data.lower.shape
        threshold = chdtri(self._degrees, 1 - level)
        drop, flagged, best = np.empty((n, p)), np.zeros((n, p), bool), np.empty((n, self._parts, p))
        for rows in batches(data, max(p // 4, 1)):
            x, omega = self._offsets(data, rows)
            drop[rows], flagged[rows], excess = _peel(x, omega.reshape(-1, *self.joint.shape), threshold)
            best[rows] = x - excess
        score = np.maximum(drop, 0) / self._degrees
        return Expected(score, flagged, *(self.location.reshape(-1, p) + best).swapaxes(0, 1))

    def precisions(self, present: Mask) -> dict[str, Floats]:
        parts, p = self._parts, present.shape[1]
        omega = self.weights[0] * marginal_precisions(self.joint, np.tile(present, parts))
        blocks = omega.reshape(-1, parts, p, parts, p)
        return {
            f"{PARTS[a]}_{PARTS[b]}" if a or b else "value": blocks[:, a, :, b]
            for a, b in product(range(parts), repeat=2)
        }

    @property
    def _parts(self) -> int:
        return len(self.location) // len(self.center)

    @cached_property
    def _joint_precision(self) -> Floats:
        return np.asarray(np.linalg.inv(self.joint))

    @property
    def _degrees(self) -> Floats:
        """(p,) how many of a variable's columns vary: one for a single number."""
        p = len(self.center)
        return np.asarray(sum(self.joint.diagonal(part * p)[:p] != 0 for part in range(self._parts)))

    def _first_view(self, data: IntervalData) -> Floats:
        distance2 = np.empty(data.n_units)
        for rows in batches(data):
            distance2[rows] = self.form(data, rows).distance2()
        return distance2

    def _offsets(self, data: IntervalData, rows: Rows, *, precision: bool = True) -> tuple[Floats, Floats]:
        """(k, parts, p) deviations, with zeros for missing cells, and Ω: one for all, or one for each."""
        tables = (data.center, data.range, data.mean)[: self._parts]
        if any(table is None for table in tables):
            raise DataError("the model was fitted to cells with means, so these cells need theirs")
        x = np.stack([table[rows] for table in tables if table is not None], axis=1)
        x = finite(x - self.location.reshape(self._parts, -1))
        if not precision or data.complete[rows].all():
            return x, self._joint_precision
        return x, marginal_precisions(self.joint, np.tile(~data.missing[rows], self._parts))


def _residuals(data: IntervalData) -> Residuals:
    if not isinstance(data, Residuals):
        raise DataError("the model was fitted to residuals; pass these data through the Baseline too")
    return data


def _by_variable(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """With M a variable's own block and v its entries: (k, p) v'M⁻¹v, and (k, parts, p) M⁻¹v."""
    _, parts, p = vectors.shape
    blocks = np.einsum("kajbj->kjab", matrices.reshape(-1, parts, p, parts, p))
    missing = blocks[..., :1, :1] == 0
    solved = (np.linalg.inv(blocks + missing * np.eye(parts)) * vectors.swapaxes(1, 2)[:, :, None]).sum(
        axis=-1
    )
    return (vectors * solved.swapaxes(1, 2)).sum(axis=1), solved.swapaxes(1, 2)


def _peel(x: Floats, omega: Floats, threshold: Floats) -> tuple[Floats, Mask, Floats]:
    """Flag each unit's worst variable, set it free, and score the rest again.

    Gives how far d² falls without each variable, the flags, and by how much x exceeds its expected value.
    Freeing a column is a Gauss-Jordan step on Ω and Ωx. That leaves the other columns' own precision, and
    in a freed column's place its excess.
    """
    k, parts, p = x.shape
    pull = (x.reshape(k, 1, -1) @ omega)[:, 0]
    drop, excess = _by_variable(omega, pull.reshape(x.shape))
    flagged, active = np.zeros(drop.shape, dtype=bool), np.arange(k)
    omega = np.broadcast_to(omega, (k, *omega.shape[1:]))
    while (over := (ratio := np.where(flagged[active], 0, drop[active] / threshold)).max(axis=1) > 1).any():
        active, omega, pull, worst = active[over], omega[over], pull[over], ratio[over].argmax(axis=1)
        units = np.arange(len(active))[:, None]
        flagged[active, worst] = True
        columns = worst[:, None] + p * np.arange(parts)
        inverse = np.linalg.inv(omega[units[..., None], columns[..., None], columns[:, None]])
        factor = omega[units, :, columns]
        factor[units, np.arange(parts), columns] -= 1  # so that the pivots' rows end up solved
        factor = factor.swapaxes(1, 2) @ inverse
        pull -= (factor @ pull[units, columns, None])[..., 0]
        omega -= factor @ omega[units, columns]
        # A freed variable's block is now the identity.
        again, excess[active] = _by_variable(omega, pull.reshape(-1, parts, p))
        drop[active] = np.where(flagged[active], drop[active], again)
    return drop, flagged, excess
