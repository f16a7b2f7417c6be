"""The barycenter and covariance of a set of units, and the distances that they define."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._arrays import EPSILON, Floats, Ints, as_floats, chunks, read_only
from ivcore.data import IntervalData
from ivcore.errors import DataError
from ivcore.latent import Latent, default_variables
from ivcore.shapley import Explanation

_SMALLEST_EIGENVALUE = 1e-13  # of the correlation matrix, relative to its largest
_SMALLEST_LOADING = 1e-4  # of a variable that is named as part of a linear relation


@dataclass(frozen=True, eq=False)
class Estimate:
    """A barycenter and a symbolic covariance matrix Σ.

    A singular Σ can be held and looked at; whatever needs its inverse raises `DataError`.

    Attributes:
        center, range: (p,) the barycenter.
        covariance: (p, p) Σ.
        latent: The moments behind Σ. They are also used for any data that are scored.
        variables: Names for messages, if known.
    """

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

    @classmethod
    def of(cls, data: IntervalData, support: ArrayLike | None = None) -> Self:
        """The classical estimate from all units, or from those in the (n,) boolean mask `support`."""
        mask = np.ones(data.n_units, dtype=bool) if support is None else np.asarray(support)
        if mask.dtype != bool or mask.shape != (data.n_units,):
            raise ValueError(f"support must be a boolean mask over the {data.n_units} units")
        rows = np.flatnonzero(mask)
        if not rows.size:
            raise DataError("there are no units to estimate from")

        p = data.n_variables
        pieces = [rows[piece] for piece in chunks(len(rows), p)]
        center, range_ = _mean(data.center, pieces), _mean(data.range, pieces)
        covariance, weights = np.zeros((p, p)), data.latent.range_weights
        with np.errstate(over="ignore", invalid="ignore"):
            for piece in pieces:
                r = data.range.take(piece, axis=0) - range_
                a = data.center.take(piece, axis=0) - center + r * (data.latent.mean / 2)
                covariance += a.T @ a + weights * (r.T @ r)
        if (overflowed := np.flatnonzero(~np.isfinite(covariance.diagonal()))).size:
            raise DataError(f'variable "{data.variables[overflowed[0]]}" has values too large to square')
        return cls(center, range_, covariance / len(rows), data.latent, data.variables)

    @cached_property
    def scale(self) -> Floats:
        """(p,) standard deviations."""
        scale: Floats = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        constant = scale <= 2 * EPSILON * (np.abs(self.center) + self.range)  # rounding noise at most
        if constant.any():
            raise DataError(
                "the covariance is singular: the units it is estimated from all have the same interval for "
                f"{self._names(np.flatnonzero(constant).tolist())}; leave out what does not vary"
            )
        return scale

    @cached_property
    def correlation(self) -> Floats:
        """(p, p) Σ in standardised columns."""
        correlation = np.clip(self.covariance / np.outer(self.scale, self.scale), -1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation

    @cached_property
    def standard_precision(self) -> Floats:
        """(p, p) the inverse of `correlation`."""
        eigenvalues, eigenvectors = self._spectrum
        root = eigenvectors / np.sqrt(eigenvalues)
        return root @ root.T

    @property
    def precision(self) -> Floats:
        """(p, p) Ω, the inverse of Σ."""
        return self.standard_precision / np.outer(self.scale, self.scale)

    @property
    def log_determinant(self) -> float:
        """ln det Σ."""
        return float(np.log(self._spectrum[0]).sum() + 2 * np.log(self.scale).sum())

    def deviations(self, data: IntervalData, rows: slice) -> tuple[Floats, Floats]:
        """Centres and ranges of some units, as differences from the barycenter in units of `scale`."""
        return (data.center[rows] - self.center) / self.scale, (data.range[rows] - self.range) / self.scale

    def distance2(self, data: IntervalData) -> Floats:
        """(n,) squared Interval-Mahalanobis distances to the barycenter.

        With a = c + ψ∘r/2 and V from `Latent.range_weights`, d² = a'Ωa + r'(V∘Ω)r.
        """
        self._check_variables(data)
        omega = self.standard_precision
        range_form = self.latent.range_weights * omega
        distance2 = np.empty(data.n_units)
        for rows in chunks(data.n_units, data.n_variables):
            c, r = self.deviations(data, rows)
            a = c + r * (self.latent.mean / 2)
            distance2[rows] = np.einsum("ij,ij->i", a @ omega, a) + np.einsum("ij,ij->i", r @ range_form, r)
        return np.maximum(distance2, 0, out=distance2)

    def explain(self, data: IntervalData) -> Explanation:
        """Split each unit's squared distance among the variables."""
        return Explanation.of(self, data)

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

    def _check_variables(self, data: IntervalData) -> None:
        if data.n_variables != len(self.center):
            raise DataError(f"the estimate has {len(self.center)} variables, the data {data.n_variables}")
        known = tuple(self.variables or ())
        if known != data.variables and set(known) == set(data.variables):
            raise DataError(f"the variables must be in the order {known}, got {data.variables}")


def _mean(table: Floats, pieces: Sequence[Ints]) -> Floats:
    """Column means over some rows, summed about one of them so that a large offset costs no digits."""
    origin = table[pieces[0][0]]
    total = sum(np.ones(len(piece)) @ (table.take(piece, axis=0) - origin) for piece in pieces)
    mean: Floats = origin + total / sum(map(len, pieces))
    return mean
