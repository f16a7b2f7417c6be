"""The monitoring model: two views of a unit's residuals, whose squared distances are added up.

The first view takes the residual centres, ranges and means as columns of one shrunk covariance matrix. In the
papers' Σ, the noise of the ranges would blur the correlations of the centres. The second is in `neighbours`.
A variable that is far out by itself adds its own evidence, since among many it would be lost in their noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ivcore import _constants as constants
from ivcore._baseline.residuals import PARTS, Residuals
from ivcore._cutoffs.alert import alert_cutoff
from ivcore._intervals.data import IntervalData
from ivcore._models import screening
from ivcore._models.interface import Expected, Fit, FitSettings, Refits
from ivcore._models.metric import Form, Metric, Rows, batches, marginal_precisions
from ivcore._models.neighbours import Alike, Neighbours, columns_of
from ivcore._models.search.subsets import medians
from ivcore._models.shrinkage import Cloud, Moments, ShrunkModel, shrinking
from ivcore._support.arrays import Floats, Mask, finite, special
from ivcore._support.errors import DataError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonitoringModel(ShrunkModel):
    """`covariance` is that of the centres alone.

    Attributes:
        location, joint: The mean and covariance of all columns: the centres, the ranges, and any means.
        weights: Those of the first view's squared distance and of the second's.
        tails: (parts, p) how many times as far as a Gaussian one each column's tail reaches; at least 1.
    """

    location: Floats
    joint: Floats
    neighbours: Neighbours | None = None
    weights: tuple[float, float] = (1.0, 0.0)
    tails: Floats | None = None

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
        core, rng = residuals.take(fit.core), np.random.default_rng(settings.random_state)
        distance2, weight, ratio = fit.distance2, 1.0, 0.0
        if neighbours := Neighbours.sample(core, rng):
            views = np.stack([fit.distance2, finite(neighbours.distance2(residuals))])
            # Each view is measured by the edge of its own bulk, and their sum has that of the first.
            first, second = views[:, np.flatnonzero(fit.core)[:: 1 + core.n_units // 50_000]]
            edge = float(np.quantile(first, constants.BULK))
            # Among many units in few columns, neighbours are so near that one scale is the finer measure.
            ratio = constants.NEIGHBOUR_WEIGHT * edge / max(np.quantile(second, constants.BULK), 1)
            weight = edge / np.quantile(first + ratio * second, constants.BULK) if edge else 1.0
            distance2 = weight * (views[0] + ratio * views[1])
        assert isinstance(fit.model, cls)
        model = replace(fit.model, neighbours=neighbours, weights=(weight, weight * ratio))
        persistence = _persistence(core, distance2[fit.core])
        cutoff = alert_cutoff(np.sort(distance2[fit.core]), fit.rank, int(fit.support.sum()), persistence)
        model = replace(model, tails=_tails(core), cutoff=cutoff, persistence=persistence)
        return replace(fit, model=model, distance2=distance2 + model._own(residuals).sum(axis=(0, 2)))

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
        center, width = mean[:p], mean[p : 2 * p]
        return cls(center, width, joint[:p, :p], data.latent, data.variables, location=mean, joint=joint)

    @classmethod
    def _refitted_share(cls, data: IntervalData, refits: Refits) -> tuple[float, Floats | float]:
        """A refit leaves the neighbours as they are."""
        model = refits.model
        assert isinstance(model, cls)
        return model.weights[0], refits.distance2 - model._first_view(data)

    @classmethod
    def from_arrays(cls, moments: Metric, arrays: Mapping[str, NDArray[Any]]) -> Self:
        shared = {each.name: getattr(moments, each.name) for each in fields(Metric)}
        location, joint, weights = arrays["location"], arrays["joint"], tuple(arrays["weights"])
        model = cls(**shared, location=location, joint=joint, weights=weights)
        if "points" in arrays:  # a fit to few units has none
            model = replace(model, neighbours=Neighbours(arrays["points"], arrays["units"], arrays["groups"]))
        cutoff, persistence = arrays.get("alert", (0.0, 0.0))
        return replace(model, tails=arrays.get("tails"), cutoff=cutoff, persistence=persistence)

    def arrays(self) -> dict[str, NDArray[Any]]:
        own = {"location": self.location, "joint": self.joint, "weights": np.array(self.weights)}
        if self.cutoff:
            own |= {"tails": np.asarray(self.tails), "alert": np.array([self.cutoff, self.persistence])}
        if self.neighbours:
            own |= {name: getattr(self.neighbours, name) for name in ("points", "units", "groups")}
        return own

    @property
    def mean(self) -> Floats | None:
        return self.location[2 * len(self.center) :] if self._parts == len(PARTS) else None

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.joint).logabsdet)

    def distance2(self, data: IntervalData) -> Floats:
        distance2 = self._first_view(data := _residuals(self._matched(data)))
        distance2 += self._own(data).sum(axis=(0, 2))
        if self.neighbours:
            distance2 += self.weights[1] * np.nan_to_num(self.neighbours.distance2(data))
        return distance2

    def shapley_parts(self, data: IntervalData) -> Floats:
        parts = super().shapley_parts(data)
        parts[:2] += self._own(_residuals(data))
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
        n, p = data.lower.shape
        threshold = special.chdtri(self._degrees, 1 - level)
        drop, flagged, best = np.empty((n, p)), np.zeros((n, p), bool), np.empty((n, self._parts, p))
        for rows in batches(data, max(p // 4, 1)):
            x, omega = self._offsets(data, rows)
            drop[rows], flagged[rows], excess = _peel(x, omega.reshape(-1, *self.joint.shape), threshold)
            best[rows] = x - excess
        score, is_odd = np.maximum(drop, 0) / self._degrees, _is_odd(_residuals(data))
        score, flagged = np.maximum(score, is_odd * constants.ODD_SCALES**2), flagged | is_odd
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

    def _own(self, data: Residuals) -> Floats:
        """(2, n, p) what each variable adds by itself, for where its values lie or for its range.

        It has no interactions, so it adds to that variable's Shapley value alone.
        """
        if self.tails is None:
            return np.zeros((2, *data.lower.shape))
        sizes = finite(np.abs(columns_of(data)[:, : self._parts]))
        quiet, full, flagged = constants.OWN_SCALES
        tamed, weight = sizes / self.tails, self.cutoff / flagged**2
        # The first view has counted the residual once already.
        added = (weight * tamed**2 - sizes**2).clip(0) * ((tamed - quiet) / (full - quiet)).clip(0, 1)
        most = np.maximum(added.max(axis=1), _is_odd(data) * weight * constants.ODD_SCALES**2)
        return np.stack([most * (added[:, 1] < most), most * (added[:, 1] == most)])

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


def _is_odd(data: Residuals) -> Mask:
    return np.asarray(data._usual.is_odd & ~data.missing)


def _tails(data: Residuals) -> Floats:
    sizes = finite(np.abs(columns_of(data)[:: 1 + data.n_units // 100_000]))
    place = min(max(int(constants.OWN_TAIL * len(sizes)), constants.FEWEST_IN_A_SLOT), len(sizes))
    reached = np.partition(sizes, -place, axis=0)[-place]
    return np.asarray(np.maximum(reached / special.ndtri(1 - min(place / len(sizes), 0.25) / 2), 1))


def _persistence(data: Residuals, distance2: Floats) -> float:
    """The rank correlation of each unit's distance with that of its entity's next unit, less its error."""
    if data.time is None or data.entity is None:
        return 0.0
    entity = np.unique(data.entity.astype(str), return_inverse=True)[1]
    order = np.lexsort((data.time, entity))
    ranks = np.searchsorted(np.sort(distance2), distance2[order]) / len(order)
    ranks -= (np.bincount(entity[order], ranks) / np.bincount(entity))[entity[order]]
    products = (ranks[1:] * ranks[:-1])[np.diff(entity[order]) == 0].sum()
    return float(max(products / max(ranks @ ranks, 1e-12) - len(order) ** -0.5, 0))


def _by_variable(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """With M a variable's own block and v its entries: (k, p) v'M⁻¹v, and (k, parts, p) M⁻¹v."""
    _, parts, p = vectors.shape
    blocks = np.einsum("kajbj->kjab", matrices.reshape(-1, parts, p, parts, p))
    missing = blocks[..., :1, :1] == 0
    inverse = np.linalg.inv(blocks + missing * np.eye(parts))
    solved = (inverse * vectors.swapaxes(1, 2)[:, :, None]).sum(axis=-1).swapaxes(1, 2)
    return (vectors * solved).sum(axis=1), solved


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
