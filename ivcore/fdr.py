"""A cutoff that aims at a false discovery rate."""

import numpy as np

from ivcore._arrays import Floats


def fdr_cutoff(distance2: Floats, level: float) -> float:
    """Benjamini-Hochberg on the upper tail of a gamma distribution fitted to the quartiles."""
    from scipy.special import gammainccinv, gammaincinv

    q1, q3 = np.quantile(distance2, [0.25, 0.75])
    shapes = np.geomspace(0.1, 1e4, 200)
    shape = np.interp(q1 / q3, gammaincinv(shapes, 0.25) / gammaincinv(shapes, 0.75), shapes)
    return float(q3 * gammainccinv(shape, level / len(distance2)) / gammaincinv(shape, 0.75))
