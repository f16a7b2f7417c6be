"""Brent's minimiser on an interval.

SciPy has this as `minimize_scalar(method="bounded")`, but importing `scipy.optimize` takes longer than
fitting most data sets. No other minimiser will do: farness minimises a function with several local
minima, and its published values are those that this sequence of trial points leads to.
"""

import math
from collections.abc import Callable

from ivcore._arrays import EPSILON

_GOLDEN_SECTION = (3 - math.sqrt(5)) / 2


def minimize_bounded(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """A local minimum of `function` between `low` and `high`, to within about `tolerance`.

    x is the best point so far, w the second best, and v the w before it.
    """
    x = w = v = low + _GOLDEN_SECTION * (high - low)
    fx = fw = fv = function(x)
    step = earlier_step = 0.0
    while True:
        middle = (low + high) / 2
        least_step = math.sqrt(EPSILON) * abs(x) + tolerance / 3
        if abs(x - middle) <= 2 * least_step - (high - low) / 2:
            return x

        jump = _to_vertex(x - w, fx - fw, x - v, fx - fv) if abs(earlier_step) > least_step else math.inf
        if abs(jump) < abs(earlier_step) / 2 and low < x + jump < high:
            earlier_step, step = step, jump
            if min(x + step - low, high - x - step) < 2 * least_step:
                step = math.copysign(least_step, middle - x)
        else:
            earlier_step = (high if x < middle else low) - x
            step = _GOLDEN_SECTION * earlier_step

        trial = x + math.copysign(max(abs(step), least_step), step)
        value = function(trial)
        if value <= fx:
            low, high = (low, x) if trial < x else (x, high)
            v, fv, w, fw, x, fx = w, fw, x, fx, trial, value
        else:
            low, high = (trial, high) if trial < x else (low, trial)
            if value <= fw or w == x:
                v, fv, w, fw = w, fw, trial, value
            elif value <= fv or v in (x, w):
                v, fv = trial, value


def _to_vertex(dx1: float, df1: float, dx2: float, df2: float) -> float:
    """The step from a point to the vertex of a parabola, given its differences from two other points."""
    denominator = 2 * (dx1 * df2 - dx2 * df1)
    return (dx2 * dx2 * df1 - dx1 * dx1 * df2) / denominator if denominator else math.inf
