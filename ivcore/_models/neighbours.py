"""The monitoring model's second view: how far a unit is from the units of its entity that are most like it.

One covariance matrix takes a rare but regular state for a fault, and misses a fault that lies between two
states. The distance to the nearest other units does neither. With those held fixed it is a mean of quadratic
forms, so its Shapley values are exact too.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ivcore import _constants as constants
from ivcore._baseline.medians import quantile
from ivcore._baseline.residuals import Residuals, compressed
from ivcore._models.metric import Form, marginal_precisions, quadratic, times
from ivcore._support.arrays import Floats, Ints, Mask, chunks, finite, rows_by_code

_SHARED = ""  # the group of all entities that have too few units for one of their own


class Alike(NamedTuple):
    """(n, neighbours) the labels of the nearest units, or None, and the squared distances to them."""

    units: NDArray[np.object_]
    distance2: Floats


@dataclass(frozen=True, eq=False)
class Neighbours:
    """A bounded sample of the fitted units, so that time grows no faster than their number.

    Attributes:
        points: (m, parts, p) their residuals with the season put back, in single precision.
        units, groups: (m,) each one's label, and that of the entity it is compared within, as text.
    """

    points: NDArray[np.float32]
    units: NDArray[np.object_]
    groups: NDArray[np.object_]

    @classmethod
    def sample(cls, data: Residuals, rng: np.random.Generator) -> Self | None:
        """None if there are too few units to tell states apart."""
        groups, fewest = _entities(data), 5 * constants.NEIGHBOURS
        for rows in _rows_by_label(groups).values():
            if len(rows) < fewest:
                groups[rows] = _SHARED
        large = [rows for rows in _rows_by_label(groups).values() if len(rows) >= fewest]
        chosen = [np.sort(rng.permutation(rows)[: constants.MOST_CANDIDATES]) for rows in large]
        if not chosen:
            return None
        rows = np.concatenate(chosen)
        points = _points(data)
        # With zeros in its gaps, a variable that most units lack would seem to vary far less than it does.
        for j in np.flatnonzero(data.missing.mean(axis=0) > 0.5):
            missing = data.missing[:, j]
            if not missing.all():
                points[missing, :, j] = rng.choice(points[~missing, :, j], missing.sum())
        return cls(finite(points[rows]).astype(np.float32), _texts(data.units)[rows], groups[rows])

    def distance2(self, data: Residuals) -> Floats:
        """(n,) the mean squared distance to the nearest units; NaN if there are none to compare with."""
        found = np.full(data.n_units, np.nan)
        for rows, _, differences, usual in self._nearest(data):
            found[rows] = np.minimum(differences.distance2().mean(axis=0), usual.distance2())
        return found

    def shapley_parts(self, data: Residuals) -> Floats:
        found = np.full((3, *data.lower.shape), np.nan)
        for rows, _, differences, usual in self._nearest(data):
            parts = differences.shapley_parts().mean(axis=1)
            if (is_nearer := usual.distance2() < differences.distance2().mean(axis=0)).any():
                parts = np.where(is_nearer[:, None], usual.shapley_parts(), parts)
            found[:, rows] = parts
        return found

    def most_alike(self, data: Residuals) -> Alike:
        shape = data.n_units, constants.NEIGHBOURS
        found = Alike(np.full(shape, None), np.full(shape, np.nan))
        for rows, nearest, differences, _ in self._nearest(data):
            distance2 = differences.distance2().T
            order = distance2.argsort(axis=1)
            found.units[rows] = self.units[np.take_along_axis(nearest, order, axis=1)]
            found.distance2[rows] = np.take_along_axis(distance2, order, axis=1)
        return found

    @cached_property
    def _members(self) -> dict[str, Ints]:
        return _rows_by_label(self.groups)

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return dict(zip(self.units.tolist(), range(len(self.units)), strict=True))

    def _nearest(self, data: Residuals) -> Iterator[tuple[Ints, Ints, Form, Form]]:
        """For batches of units: their rows, their neighbours' rows, and the difference from each of those.

        Last comes the difference from what is usual, which bounds the view: in a short history, a state that
        the season predicts, such as Tuesdays, has too few units to be a unit's only neighbours.
        """
        points, members, columns = _points(data), self._members, self.points[0].size
        residuals = finite(columns_of(data)) * np.sqrt(constants.USUAL_WEIGHT)
        groups = [each if each in members else _SHARED for each in _entities(data).tolist()]
        itself = np.array([self._row_of.get(str(unit), -1) for unit in data.units])
        for group, rows in _rows_by_label(groups).items():
            if group not in members:
                continue
            space = _Space(self.points[own := members[group]])
            for is_complete in (True, False):
                same = rows[data.complete[rows] == is_complete]
                # For each unit: a ranking, the differences, and with missing cells a precision of its own.
                size = max(len(own), columns * (constants.NEIGHBOURS if is_complete else columns))
                for piece in chunks(len(same), size, values=1 << 20):
                    some = same[piece]
                    nearest, differences = space.nearest(points[some], own == itself[some, None])
                    usual = Form(residuals[some] / space.scale.reshape(points[0].shape), differences.matrix)
                    yield some, own[nearest], differences, usual


class _Space:
    """One group's units, whitened by a covariance in which the far ones count for less."""

    def __init__(self, points: NDArray[np.float32]) -> None:
        x = points.reshape(len(points), -1).astype(np.float64)
        self._mean, self.scale = x.mean(axis=0), np.maximum(x.std(axis=0), 1)
        self._x = x = (x - self._mean) / self.scale
        # With few units for their columns, a direction in which they happen not to vary means nothing.
        ridge = constants.LEAST_RIDGE + (np.count_nonzero(x.any(axis=0)) / len(x)) ** 3
        # Blips that recur, but lie outside the bulk, would get no variance at all from the weights below.
        moving = np.count_nonzero(points, axis=0).ravel() / len(x)
        is_flat = (moving >= (1 - constants.BULK) ** 2) & (moving < 1 - constants.BULK)
        added, weights = np.diag(ridge + is_flat / self.scale**2), np.ones(len(x))
        for _ in range(3):
            centred = x - weights @ x / weights.sum()
            self._covariance = (centred.T * weights) @ centred / weights.sum() + added
            self._precision = np.linalg.inv(self._covariance)
            distance2 = quadratic(centred, self._precision) + 1e-12
            weights = np.minimum(quantile(np.sort(distance2), constants.BULK) / distance2, 1)
        self._pulls = x @ self._precision
        self._lengths = np.einsum("ij,ij->i", self._pulls, x)

    def nearest(self, points: Floats, barred: Mask) -> tuple[Ints, Form]:
        """(k, neighbours) the nearest units, and the (neighbours, k, parts, p) differences from them.

        `barred` says for each unit which of the group's units cannot be its neighbour.
        """
        x = (points.reshape(len(points), -1) - self._mean) / self.scale
        present, x = ~np.isnan(x), finite(x)
        precision, filled = self._precision, x
        if not present.all():  # for the search, a missing cell takes the value that the others suggest
            precision = marginal_precisions(self._covariance, present)
            filled = times(x, precision) @ self._covariance
        ranking = filled @ self._pulls.T
        np.subtract(self._lengths / 2, ranking, out=ranking)
        ranking[barred] = np.inf
        rows, nearest = np.arange(len(x)), np.empty((len(x), constants.NEIGHBOURS), np.int64)
        for column in nearest.T:  # a few passes for the minimum are quicker than a partial sort
            column[:] = ranking.argmin(axis=1)
            ranking[rows, column] = np.inf
        differences = x - self._x.take(nearest.T, axis=0)
        if not present.all():
            differences *= present
        return nearest, Form(differences.reshape(-1, *points.shape), precision)


def columns_of(data: Residuals) -> Floats:
    """(n, parts, p) the residual centres and ranges, and the means if there are any."""
    return np.stack([each for each in (data.center, data.range, data.mean) if each is not None], axis=1)


def _points(data: Residuals) -> Floats:
    """States such as night and day are what this view is for, so the season is put back."""
    return columns_of(data) + compressed(finite(data._usual.season)).swapaxes(0, 1)


def _texts(labels: Iterable[Hashable]) -> NDArray[np.object_]:
    return np.fromiter(map(str, labels), object)


def _entities(data: Residuals) -> NDArray[np.object_]:
    return _texts([_SHARED] * data.n_units if data.entity is None else data.entity)


def _rows_by_label(labels: Sequence[str] | NDArray[np.object_]) -> dict[str, Ints]:
    code_of = {label: code for code, label in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(code_of.__getitem__, labels), np.int64, len(labels))
    return dict(zip(code_of, rows_by_code(codes), strict=True))
