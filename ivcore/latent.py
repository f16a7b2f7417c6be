"""The moments of the latent variables, which is all that the method needs to know of them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._arrays import EPSILON, Floats, Ints, as_floats, read_only
from ivcore.aggregation import BINS
from ivcore.errors import DataError, DataWarning
from ivcore.families import FAMILIES, MIN_INNER_VALUES

# Two-point Gauss-Legendre nodes on equal panels of [0, 1]: equal weights, and exact for the uniform.
_PANELS = 4096
_LEVELS = ((np.arange(_PANELS)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / _PANELS).ravel()

_ROUNDING = 1e-6  # given moments may have been printed and read back; all lie in [−1, 1]


@dataclass(frozen=True, eq=False, init=False)
class Latent:
    """Moments of U, where a value inside an interval is centre + U · range/2.

    Attributes:
        mean: (p,) ψ_j = E U_j.
        cross_moments: (p, p) E_jl = ∫₀¹ Q_j(t) Q_l(t) dt, with Q_j the quantile function of U_j.
        families: Each variable's family by name; "given" when only the moments are known.
    """

    mean: Floats
    cross_moments: Floats
    families: tuple[str, ...]

    def __init__(self, mean: ArrayLike, cross_moments: ArrayLike, families: Sequence[str] = ()) -> None:
        psi = as_floats(mean, "the latent mean")
        moments = as_floats(cross_moments, "the latent cross moments")
        _check_moments(psi, moments)
        if len(families) not in (0, len(psi)):
            raise DataError(f"got {len(families)} latent families for {len(psi)} variables")
        object.__setattr__(self, "mean", read_only(psi))
        object.__setattr__(self, "cross_moments", read_only((moments + moments.T) / 2))
        object.__setattr__(self, "families", tuple(families) or ("given",) * len(psi))

    @classmethod
    def uniform(cls, n_variables: int) -> Self:
        """Values spread evenly over their intervals, in every variable."""
        moments = np.full((n_variables, n_variables), 1 / 3)
        return cls(np.zeros(n_variables), moments, ["uniform"] * n_variables)

    @classmethod
    def from_families(
        cls, families: Sequence[str], counts: ArrayLike | None = None, variables: Sequence[str] | None = None
    ) -> Self:
        """The moments of one named family per variable.

        Args:
            families: Names from `ivcore.families.FAMILIES`.
            counts: (p, BINS) histograms, as in `Bounds.latent_counts`, for families that are estimated.
                A variable with too few values in its histogram gets the uniform, with a warning.
            variables: Names for messages.
        """
        p = len(families)
        histograms = np.zeros((p, BINS), np.int64) if counts is None else np.asarray(counts, dtype=np.int64)
        if histograms.shape != (p, BINS) or (histograms < 0).any():
            raise ValueError(f"counts must have shape {(p, BINS)} and no negative entry")

        names = default_variables(p) if variables is None else variables
        used, quantiles = [], np.empty((p, len(_LEVELS)))
        for j, (family, variable, histogram) in enumerate(zip(families, names, histograms, strict=True)):
            used.append(_usable_family(family, variable, None if counts is None else int(histogram.sum())))
            quantiles[j] = FAMILIES[used[j]].from_counts(histogram).quantile(_LEVELS)

        # Taking both moments from the same quantiles keeps E − ψψ' positive semi-definite.
        mean = quantiles.mean(axis=1)
        mean[np.abs(mean) < 4 * EPSILON] = 0  # so that a symmetric family has no cross part at all
        return cls(mean, quantiles @ quantiles.T / len(_LEVELS), used)

    def select(self, columns: Sequence[int] | Ints) -> Self:
        """The moments of the variables at these positions, in this order."""
        index = np.asarray(columns, dtype=np.intp)
        moments = self.cross_moments[np.ix_(index, index)]
        return type(self)(self.mean[index], moments, [self.families[j] for j in index])

    @property
    def range_weights(self) -> Floats:
        """(p, p) V = (E − ψψ')/4. With a = centre + ψ∘range/2, Σ = S_aa + V∘S_rr."""
        return (self.cross_moments - np.outer(self.mean, self.mean)) / 4


def default_variables(n_variables: int) -> tuple[str, ...]:
    """Names for variables that came without any."""
    return tuple(f"x{j + 1}" for j in range(n_variables))


def _usable_family(family: str, variable: str, n_inner: int | None) -> str:
    if family not in FAMILIES:
        raise ValueError(f'unknown latent family "{family}" for "{variable}"; use {" or ".join(FAMILIES)}')
    if not FAMILIES[family].needs_records:
        return family
    if n_inner is None:
        raise DataError(f'the latent family "{family}" of "{variable}" needs records; use "uniform"')
    if n_inner < MIN_INNER_VALUES:
        warnings.warn(
            f'variable "{variable}" has {n_inner} values strictly inside their intervals, and the latent '
            f'family "{family}" needs {MIN_INNER_VALUES}; using "uniform"',
            DataWarning,
            stacklevel=3,
        )
        return "uniform"
    return family


def _check_moments(mean: Floats, moments: Floats) -> None:
    if mean.ndim != 1 or moments.shape != (len(mean), len(mean)):
        raise DataError(f"latent moments need shapes (p,) and (p, p), got {mean.shape} and {moments.shape}")
    if not (np.isfinite(mean).all() and (np.abs(moments) <= 1 + _ROUNDING).all()):
        raise DataError("latent moments must be numbers between -1 and 1")
    if (np.abs(moments - moments.T) > _ROUNDING).any():
        raise DataError("the latent cross moments must be symmetric")
    impossible = np.flatnonzero(moments.diagonal() < mean**2 - _ROUNDING)
    if impossible.size:
        raise DataError(f"the latent second moment of variable {impossible[0] + 1} is below its squared mean")
