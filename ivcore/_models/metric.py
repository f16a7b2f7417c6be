"""The distances that a barycenter and a covariance define, and how they split among the variables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent, default_variables
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask, as_floats, chunks, read_only
from ivcore._support.errors import DataError
from ivcore._support.frames import Tabular, few, quoted

Rows = slice | Ints

_SMALLEST_EIGENVALUE = 1e-13  # of the correlation matrix, relative to its largest
SMALLEST_LOADING = 1e-4  # of a variable that is named as part of a linear relation


@dataclass(frozen=True, eq=False, repr=False)
class Metric(Tabular):
    """A barycenter and a covariance, with the papers' distance. `Estimate` describes the attributes."""

    center: Floats
    range: Floats
    covariance: Floats
    latent: Latent
    variables: Sequence[str] | None = None
    _fitted_columns: ClassVar[tuple[str, ...]] = ()
    """Those of the fitted data, with any that were left out. `estimate_of` sets them."""

    def __post_init__(self) -> None:
        p = len(self.latent.mean)
        for name, shape in (("center", (p,)), ("range", (p,)), ("covariance", (p, p))):
            values = as_floats(getattr(self, name), name)
            if values.shape != shape or not np.isfinite(values).all():
                raise DataError(f"the {name} of {p} variables must be finite and have shape {shape}")
            object.__setattr__(self, name, read_only(values))

    @classmethod
    def of(cls, data: IntervalData, support: ArrayLike | None = None, latent: Latent | None = None) -> Self:
        """The classical estimate from the complete units, or from those of them in the (n,) mask `support`.

        `latent` takes the place of the data's own moments.
        """
        latent = latent or data.latent
        mask = data.complete if support is None else np.asarray(support)
        if mask.dtype != bool or mask.shape != (data.n_units,):
            raise ValueError(f"support must be a boolean mask over the {data.n_units} units")
        rows = np.flatnonzero(mask & data.complete)
        if not rows.size:
            raise DataError("there are no units to estimate from")

        p = data.n_variables
        pieces = [rows[piece] for piece in chunks(len(rows), p)]
        covariance, weights = np.zeros((p, p)), latent.range_weights
        with np.errstate(over="ignore", invalid="ignore"):
            center, range_ = _mean(data.center, pieces), _mean(data.range, pieces)
            for piece in pieces:
                r = data.range.take(piece, axis=0) - range_
                a = data.center.take(piece, axis=0) - center + r * (latent.mean / 2)
                covariance += a.T @ a + weights * (r.T @ r)
        if (overflowed := np.flatnonzero(~np.isfinite(covariance.diagonal()))).size:
            raise DataError(f'variable "{data.variables[overflowed[0]]}" has values too large to square')
        return cls(center, range_, covariance / len(rows), latent, data.variables)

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
                f"{quoted(compress(self._names, constant))}; leave out what does not vary"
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
        for rows in batches(data):
            distance2[rows] = self._form(*self._standardised(data, rows), self._precision_for(data, rows))
        return distance2

    def mallows_distance2(self, data: IntervalData) -> Floats:
        """(n,) squared Mallows distances to the barycenter, in the variables' own scales.

        A missing cell adds nothing.
        """
        data = self._matched(data)
        return self._form(*data._deviations(self.center, self.range, 1), np.eye(data.n_variables))

    def _matched(self, data: IntervalData) -> IntervalData:
        """This estimate's variables in `data`, by name. If it or the data have no names, by position."""
        p, names = len(self.center), self._names
        if data.variables != default_variables(data.n_variables):
            if names != default_variables(p) or set(names) <= set(data.variables):
                return data.take(variables=names)
        elif len(self._fitted_columns) == data.n_variables > p:
            return replace(data, variables=self._fitted_columns).take(variables=names)
        if data.n_variables != p:
            raise DataError(f"the estimate has {p} variables, the data {data.n_variables}")
        return data.take(variables=names) if set(names) == set(data.variables) else data

    def _standardised(self, data: IntervalData, rows: Rows) -> tuple[Floats, Floats]:
        return data._deviations(self.center, self.range, self.scale, rows)

    def _precision_for(self, data: IntervalData, rows: Rows) -> Floats:
        """The standardised precision: (p, p) if these units are complete, and otherwise one for each."""
        whole = self._standard_precision  # raises if Σ is singular
        if data.complete[rows].all():
            return whole
        return marginal_precisions(self.correlation, ~data.missing[rows])

    def _summary(self) -> str:
        return f"barycenter and covariance of {few(self._names)}"

    def to_dict(self) -> dict[str, Any]:
        """A row for each pair of variables."""
        names = list(self._names)
        pairs = {"variable_a": [name for name in names for _ in names], "variable_b": names * len(names)}
        return {**pairs, "covariance": self.covariance.ravel(), "correlation": self.correlation.ravel()}

    def _form(self, c: Floats, r: Floats, omega: Floats) -> Floats:
        """With a = c + ψ∘r/2 and V from `Latent.range_weights`, d² = a'Ωa + r'(V∘Ω)r."""
        a = c + r * (self.latent.mean / 2) if self.latent.mean.any() else c
        return np.maximum(quadratic(a, omega) + quadratic(r, self.latent.range_weights * omega), 0)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation)
        null = eigenvalues <= _SMALLEST_EIGENVALUE * eigenvalues[-1]
        if null.any():
            involved = np.linalg.norm(eigenvectors[:, null], axis=1) > SMALLEST_LOADING
            raise DataError(
                f"the covariance is singular: {quoted(compress(self._names, involved))} are linearly "
                "related in the units it is estimated from; leave out one of them"
            )
        return eigenvalues, eigenvectors

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.variables or default_variables(len(self.center)))


class Form(NamedTuple):
    """The squared distances of k units as x'Mx.

    Attributes:
        x: (k, parts, p) deviations of the centres, of the ranges and perhaps of the means; 0 if missing.
            Except for `pairs`, a further axis in front may hold several deviations of each unit.
        matrix: M, with parts × p rows: one for all the units, or one for each.
    """

    x: Floats
    matrix: Floats

    def pull(self, x: Floats) -> Floats:
        """Mx, in the shape of x."""
        return times(x.reshape(*x.shape[:-2], -1), self.matrix).reshape(x.shape)

    def distance2(self) -> Floats:
        return np.asarray(np.einsum("...ij,...ij->...", self.pull(self.x), self.x))

    def shapley_parts(self) -> Floats:
        """(3, k, p) what is due to where the values lie, to the ranges, and to both together.

        Each term of the form belongs in equal halves to the two variables in it.
        """
        width = np.zeros(self.x.shape)
        width[..., 1, :] = self.x[..., 1, :]
        place = self.x - width
        from_place, from_width = self.pull(place), self.pull(width)
        cross = place * from_width + width * from_place
        return np.stack([each.sum(axis=-2) for each in (place * from_place, width * from_width, cross)])

    def pairs(self) -> Floats:
        """(k, p, p) what each two variables add together, beyond what they add apart; 0 on the diagonal."""
        k, parts, p = self.x.shape
        blocks, pairs = self.matrix.reshape(-1, parts, p, parts, p), np.zeros((k, p, p))
        for row in range(parts):
            pulled = sum(blocks[:, row, :, column] * self.x[:, column, None] for column in range(parts))
            pairs += 2 * self.x[:, row, :, None] * pulled
        np.einsum("kjj->kj", pairs)[:] = 0
        return pairs


def batches(data: IntervalData, width: int = 1) -> Iterator[Rows]:
    """The units in batches that fit the processor's cache, at `width` numbers for each cell.

    The complete units come first and apart from the others, since they share one precision matrix.
    """
    p = data.n_variables
    if data.complete.all():
        yield from chunks(data.n_units, p * width)
        return
    for rows, size in ((np.flatnonzero(data.complete), p * width), (np.flatnonzero(~data.complete), p * p)):
        yield from (rows[piece] for piece in chunks(len(rows), size))


def times(vectors: Floats, matrices: Floats) -> Floats:
    """Each row times the one matrix, or times its own."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[..., None, :] @ matrices)[..., 0, :]


def quadratic(vectors: Floats, matrices: Floats) -> Floats:
    """x'Mx for each row x, with the one matrix or with its own."""
    return np.asarray(np.einsum("ij,ij->i", times(vectors, matrices), vectors))


def patterns(present: Mask) -> tuple[Mask, Ints]:
    """The distinct rows of a (k, p) mask, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return present[first], inverse


def marginal_precisions(correlation: Floats, present: Mask) -> Floats:
    """(k, p, p) inverses of `correlation` on each row's variables, with zeros for the others."""
    distinct, inverse = patterns(present)
    both = distinct[:, :, None] & distinct[:, None, :]
    precisions: Floats = np.linalg.inv(np.where(both, correlation, np.eye(len(correlation)))) * both
    return precisions[inverse]


def _mean(table: Floats, pieces: Sequence[Ints]) -> Floats:
    """Column means over some rows, summed about one of them so that a large offset costs no digits."""
    origin = table[pieces[0][0]]
    total = sum(np.ones(len(piece)) @ (table.take(piece, axis=0) - origin) for piece in pieces)
    return np.asarray(origin + total / sum(map(len, pieces)))
