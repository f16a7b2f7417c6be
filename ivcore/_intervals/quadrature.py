"""One quadrature rule on [0, 1] for the products of all quantile functions."""

from functools import cache

import numpy as np

from ivcore._support.arrays import Floats, read_only

_PANEL = 2.0**-12
_GRADED_WITHIN = 8  # panels shrink within 2⁻⁸ of a singular point
_HALVINGS = 36


@cache
def unit_rule() -> tuple[Floats, Floats]:
    """Levels strictly between 0 and 1, and positive weights that sum to 1.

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
