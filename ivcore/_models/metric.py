"""The distances that a barycenter and a covariance define."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent, default_variables
from ivcore._models.deviations import FARTHEST, Deviations, marginal_precisions, times
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask, as_floats, chunks, read_only
from ivcore._support.errors import DataError
from ivcore._support.frames import Tabular, few

_SMALLEST_EIGENVALUE = 1e-13  # of the correlation matrix, relative to its largest
_SMALLEST_LOADING = 1e-4  # of a variable that is named as part of a linear relation


@dataclass(frozen=True, eq=False, repr=False)
class Metric(Tabular):
    """The part of `Estimate` that measures distances, which is all that explanations need of it."""

    center: Floats
    range: Floats
    covariance: Floats
    latent: Latent
    variables: Sequence[str] | None = None

    def __post_init__(self) -> None:
        p = len(self.latent.mean)
        for name, shape in (("center", (p,)), ("range", (p,)), ("covariance", (p, p))):
            values = as_floats(getattr(self, name), name)
            if values.shape != shape or not np.isfinite(values).all():
                raise DataError(f"the {name} of {p} variables must be finite and have shape {shape}")
            object.__setattr__(self, name, read_only(values))

    @property
    def _rounding(self) -> Floats:
        """(p,) the standard deviation that rounding alone could give."""
        return np.asarray(2 * EPSILON * (np.abs(self.center) + np.abs(self.range)))

    @property
    def _constant(self) -> Mask:
        """(p,) the variables that vary by rounding at most."""
        return np.asarray(np.sqrt(np.abs(self.covariance.diagonal())) <= self._rounding)

    @cached_property
    def scale(self) -> Floats:
        """(p,) standard deviations."""
        if (constant := self._constant).any():
            raise DataError(
                "the covariance is singular: the units it is estimated from all have the same interval for "
                f"{self._names(np.flatnonzero(constant).tolist())}; leave out what does not vary"
            )
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def correlation(self) -> Floats:
        """(p, p) Σ in standardised columns."""
        correlation = np.clip(self.covariance / np.outer(self.scale, self.scale), -1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation

    @cached_property
    def _standard_precision(self) -> Floats:
        """(p, p) the inverse of `correlation`."""
        eigenvalues, eigenvectors = self._spectrum
        root = eigenvectors / np.sqrt(eigenvalues)
        return root @ root.T

    @property
    def precision(self) -> Floats:
        """(p, p) Ω, the inverse of Σ."""
        return self._standard_precision / np.outer(self.scale, self.scale)

    @property
    def log_determinant(self) -> float:
        """ln det Σ."""
        return float(np.log(self._spectrum[0]).sum() + 2 * np.log(self.scale).sum())

    def distance2(self, data: IntervalData) -> Floats:
        """(n,) squared Interval-Mahalanobis distances to the barycenter, on the variables each unit has."""
        data = self._matched(data)
        distance2 = np.empty(data.n_units)
        for units in self._deviations(data):
            distance2[units.rows] = self._form(units.c, units.r, units.omega)
        return distance2

    def mallows_distance2(self, data: IntervalData) -> Floats:
        """(n,) squared Mallows distances to the barycenter, in the variables' own scales.

        A missing cell adds nothing.
        """
        data = self._matched(data)
        with np.errstate(over="ignore"):
            c, r = (
                np.clip(np.nan_to_num(deviation), -FARTHEST, FARTHEST)
                for deviation in (data.center - self.center, data.range - self.range)
            )
        return self._form(c, r, np.eye(data.n_variables))

    def _matched(self, data: IntervalData, positions: Sequence[str] = ()) -> IntervalData:
        """This estimate's variables in `data`, by name. If it or the data have no names, by position.

        `positions` names the columns of unnamed data that have more of them than the estimate.
        """
        p = len(self.center)
        names = tuple(self.variables or default_variables(p))
        if data.variables != default_variables(data.n_variables):
            if names != default_variables(p) or set(names) <= set(data.variables):
                return data.take(variables=names)
        elif len(positions) == data.n_variables and tuple(positions) != names:
            return replace(data, variables=tuple(positions)).take(variables=names)
        if data.n_variables != p:
            raise DataError(f"the estimate has {p} variables, the data {data.n_variables}")
        return data.take(variables=names) if set(names) == set(data.variables) else data

    def _deviations(self, data: IntervalData) -> Iterator[Deviations]:
        """Matched data in batches: first the complete units, then the others."""
        n, p = data.n_units, data.n_variables
        if data.complete.all():
            for rows in chunks(n, p):
                yield Deviations(rows, *self._standardised(data, rows), self._standard_precision)
            return
        complete, others = np.flatnonzero(data.complete), np.flatnonzero(~data.complete)
        for places in (complete[piece] for piece in chunks(len(complete), p)):
            yield Deviations(places, *self._standardised(data, places), self._standard_precision)
        for places in (others[piece] for piece in chunks(len(others), p * p)):
            yield Deviations(
                places, *self._standardised(data, places), self._precisions(~data.missing[places])
            )

    def _standardised(self, data: IntervalData, rows: slice | Ints) -> tuple[Floats, Floats]:
        """Centres and ranges as differences from the barycenter in units of `scale`; zero if missing."""
        with np.errstate(over="ignore"):
            c, r = data.center[rows] - self.center, data.range[rows] - self.range
            for table in (c, r):
                table /= self.scale
                if not -FARTHEST < table.min() <= table.max() < FARTHEST:
                    np.clip(np.nan_to_num(table, copy=False), -FARTHEST, FARTHEST, out=table)
        return c, r

    def _precisions(self, present: Mask) -> Floats:
        """(k, p, p) standardised precisions on the variables in each row of `present`, and zero elsewhere."""
        self._spectrum  # noqa: B018 (raises if Σ is singular)
        return marginal_precisions(self.correlation, present)

    def _quadratic_form(self, data: IntervalData, matrix: Floats) -> Floats:
        """(n,) what d² would be with `matrix` for the standardised precision."""
        batches = (self._standardised(data, rows) for rows in chunks(data.n_units, data.n_variables))
        return np.concatenate([self._form(c, r, matrix) for c, r in batches])

    def _summary(self) -> str:
        return f"barycenter and covariance of {few(self.variables or default_variables(len(self.center)))}"

    def to_dict(self) -> dict[str, Any]:
        """A row for each pair of variables."""
        names = list(self.variables or default_variables(len(self.center)))
        return {
            "variable_a": [name for name in names for _ in names],
            "variable_b": names * len(names),
            "covariance": self.covariance.ravel(),
            "correlation": self.correlation.ravel(),
        }

    def _form(self, c: Floats, r: Floats, omega: Floats) -> Floats:
        """With a = c + ψ∘r/2 and V from `Latent.range_weights`, d² = a'Ωa + r'(V∘Ω)r."""
        a = c + r * (self.latent.mean / 2) if self.latent.mean.any() else c
        form = np.einsum("ij,ij->i", times(a, omega), a)
        form += np.einsum("ij,ij->i", times(r, self.latent.range_weights * omega), r)
        return np.asarray(np.maximum(form, 0, out=form))

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation)
        null = eigenvalues <= _SMALLEST_EIGENVALUE * eigenvalues[-1]
        if null.any():
            involved = np.linalg.norm(eigenvectors[:, null], axis=1) > _SMALLEST_LOADING
            raise DataError(
                f"the covariance is singular: {self._names(np.flatnonzero(involved).tolist())} are linearly "
                "related in the units it is estimated from; leave out one of them"
            )
        return eigenvalues, eigenvectors

    def _names(self, columns: list[int]) -> str:
        names = default_variables(len(self.center)) if self.variables is None else self.variables
        return ", ".join(f'"{names[column]}"' for column in columns)
