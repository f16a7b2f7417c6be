"""The barycenter and covariance of a set of units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._explanations.shapley import Explanation
from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent
from ivcore._models.metric import Metric
from ivcore._support.arrays import Floats, Ints, chunks
from ivcore._support.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Metric):
    """A barycenter and a symbolic covariance matrix Σ.

    A singular Σ can be held and looked at; whatever needs its inverse raises `DataError`.

    Attributes:
        center, range: (p,) the barycenter.
        covariance: (p, p) Σ.
        latent: The moments behind Σ. They are also used for any data that are scored.
        variables: Names for messages, if known.

    Examples:
        >>> from ivcore import Estimate, example_data
        >>> data = example_data()
        >>> classical = Estimate.of(data)
        >>> int(classical.distance2(data).argmax())
        7
    """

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

    def explain(self, data: IntervalData) -> Explanation:
        """Split each unit's squared distance among the variables."""
        return Explanation._of(self, self._matched(data))


def _mean(table: Floats, pieces: Sequence[Ints]) -> Floats:
    """Column means over some rows, summed about one of them so that a large offset costs no digits."""
    origin = table[pieces[0][0]]
    total = sum(np.ones(len(piece)) @ (table.take(piece, axis=0) - origin) for piece in pieces)
    mean: Floats = origin + total / sum(map(len, pieces))
    return mean
