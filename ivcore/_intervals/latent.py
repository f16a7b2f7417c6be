"""The moments of the latent variables, which is all that the method needs to know of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._intervals.aggregation import BINS
from ivcore._support.arrays import Floats, Ints, as_floats, read_only
from ivcore._support.errors import DataError, warn
from ivcore.families import FAMILIES, MIN_INNER_VALUES, Beta, Family, Uniform

_PANEL = 2.0**-12  # the width of most panels of the quadrature
_GRADED_WITHIN = 8  # panels shrink within 2⁻⁸ of a singular point
_HALVINGS = 36
_QUADRATURE_NOISE = 1e-12
_ROUNDING = 1e-6  # given moments may have been printed and read back; all lie in [−1, 1]


@dataclass(frozen=True, eq=False, init=False)
class Latent:
    """Moments of U, where a value inside an interval is centre + U · range/2.

    Attributes:
        mean: (p,) ψ_j = E U_j.
        cross_moments: (p, p) E_jl = ∫₀¹ Q_j(t) Q_l(t) dt, with Q_j the quantile function of U_j.
        families: Each variable's family by name; "given" when only the moments are known.
        parameters: Each variable's parameters by name, given or estimated, such as `{"mode": -0.3}`.
        distributions: Each variable's fitted family, for plots; empty unless made by `from_families`.

    Examples:
        >>> from ivcore import Latent, families
        >>> Latent.from_families(["uniform", families.Triangular(mode=0.6)]).mean.round(2).tolist()
        [0.0, 0.2]
    """

    mean: Floats
    cross_moments: Floats
    families: tuple[str, ...]
    parameters: tuple[dict[str, float], ...]
    distributions: tuple[Family, ...] = field(default=(), repr=False)

    def __init__(
        self,
        mean: ArrayLike,
        cross_moments: ArrayLike,
        families: Sequence[str] = (),
        parameters: Sequence[Mapping[str, float]] = (),
        distributions: Sequence[Family] = (),
    ) -> None:
        psi = as_floats(mean, "the latent mean")
        moments = as_floats(cross_moments, "the latent cross moments")
        _check_moments(psi, moments)
        for name, each in (("families", families), ("sets of parameters", parameters)):
            if len(each) not in (0, len(psi)):
                raise DataError(f"got {len(each)} latent {name} for {len(psi)} variables")
        object.__setattr__(self, "mean", read_only(psi))
        object.__setattr__(self, "cross_moments", read_only((moments + moments.T) / 2))
        object.__setattr__(self, "families", tuple(families) or ("given",) * len(psi))
        object.__setattr__(self, "parameters", tuple(map(dict, parameters or [{}] * len(psi))))
        object.__setattr__(self, "distributions", tuple(distributions))

    @classmethod
    def uniform(cls, n_variables: int) -> Self:
        """Values spread evenly over their intervals, in every variable."""
        moments = np.full((n_variables, n_variables), 1 / 3)
        return cls(np.zeros(n_variables), moments, ["uniform"] * n_variables)

    @classmethod
    def from_families(
        cls,
        families: Sequence[str | Family],
        counts: ArrayLike | None = None,
        variables: Sequence[str] | None = None,
    ) -> Self:
        """The moments of one family per variable.

        Args:
            families: Names such as "uniform" and "kde", or instances from `ivcore.families` such as
                `Beta(2, 5)`. Parameters that are not given are estimated from `counts`.
            counts: (p, 4096) histograms of U in equal bins on [−1, 1]. A variable with too few values
                to estimate its family from gets the uniform, with a warning.
            variables: Names for messages.
        """
        if isinstance(families, str):
            raise ValueError(f'give one latent family per variable, such as ["{families}"] * p')
        p = len(families)
        histograms = np.zeros((p, BINS), np.int64) if counts is None else np.asarray(counts, dtype=np.int64)
        if histograms.shape != (p, BINS) or (histograms < 0).any():
            raise ValueError(f"counts must have shape {(p, BINS)} and no negative entry")

        names = default_variables(p) if variables is None else variables
        if len(names) != p:
            raise DataError(f"got {p} latent families for {len(names)} variables")
        histogram_of = [None] * p if counts is None else histograms
        used = list(map(_completed, families, names, histogram_of))

        levels, weights = _quadrature()
        quantiles_of = {family: family.quantile(levels) for family in set(used)}
        quantiles = np.array([quantiles_of[family] for family in used]).reshape(p, len(levels))
        # Taking both moments from the same quantiles keeps E − ψψ' positive semi-definite.
        mean = quantiles @ weights
        mean[np.abs(mean) < _QUADRATURE_NOISE] = 0  # so that a symmetric family has no cross part at all
        moments = (quantiles * weights) @ quantiles.T
        parameters = [family.parameters for family in used]
        return cls(mean, moments, [family.name for family in used], parameters, used)

    def select(self, columns: Sequence[int] | Ints) -> Self:
        """The moments of the variables at these positions, in this order."""
        index = np.asarray(columns, dtype=np.intp)
        families, parameters = [self.families[j] for j in index], [self.parameters[j] for j in index]
        distributions = [self.distributions[j] for j in index] if self.distributions else ()
        moments = self.cross_moments[np.ix_(index, index)]
        return type(self)(self.mean[index], moments, families, parameters, distributions)

    @property
    def range_weights(self) -> Floats:
        """(p, p) V = (E − ψψ')/4. With a = centre + ψ∘range/2, Σ = S_aa + V∘S_rr."""
        return (self.cross_moments - np.outer(self.mean, self.mean)) / 4


def default_variables(n_variables: int) -> tuple[str, ...]:
    """Names for variables that came without any."""
    return tuple(f"x{j + 1}" for j in range(n_variables))


def _completed(family: str | Family, variable: str, histogram: Ints | None) -> Family:
    """The family with every parameter known."""
    if isinstance(family, str) and family in FAMILIES:
        family = FAMILIES[family]()
    if not isinstance(family, Family):
        raise ValueError(
            f'unknown latent family {family!r} for "{variable}"; '
            f"use an instance from ivcore.families or one of {', '.join(FAMILIES)}"
        )
    if histogram is None:
        family = family.without_records()
    if family.is_complete:
        return family
    if histogram is None:
        fix = "give its shapes, as in Beta(2, 5)" if isinstance(family, Beta) else 'use "uniform"'
        raise DataError(f'the latent family "{family.name}" of "{variable}" needs records; {fix}')
    if (n_inner := int(histogram.sum())) < MIN_INNER_VALUES:
        warn(
            f'variable "{variable}" has {n_inner} values strictly inside their intervals, and the latent '
            f'family "{family.name}" needs {MIN_INNER_VALUES}; using "uniform"'
        )
        return Uniform()
    return family.fitted(histogram)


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


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """One rule for the products of all quantile functions: levels in (0, 1), and weights that sum to 1.

    A quantile function is infinitely steep wherever the density vanishes: at 0 and 1 for most families,
    at ½ for the inverse triangular. Gauss-Legendre panels halve towards these three points. Elsewhere they
    are narrow and of low order, which suits the corners in an estimated quantile function.
    """
    graded = np.concatenate([[0], 2.0 ** np.arange(-_GRADED_WITHIN - _HALVINGS, 1 - _GRADED_WITHIN)])
    even = np.arange(graded[-1], 0.25 + _PANEL / 2, _PANEL)
    levels, weights = np.concatenate([_gauss(graded, 6), _gauss(even, 2)], axis=1)
    for middle in (0.25, 0.5):
        levels = np.concatenate([levels, 2 * middle - levels[::-1]])
        weights = np.concatenate([weights, weights[::-1]])
    return read_only(levels), read_only(weights)


def _gauss(edges: Floats, order: int) -> Floats:
    """(2, nodes) the nodes and weights of a Gauss-Legendre rule on each panel."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return np.stack([(edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()])
