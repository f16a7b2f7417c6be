"""Brent's minimiser on an interval.

SciPy has this as `minimize_scalar(method="bounded")`, but importing `scipy.optimize` takes longer than
fitting most data sets. No other minimiser will do: farness minimises a function with several local
minima, and its published values are those that this sequence of trial points leads to.
"""

import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from ivcore._support.arrays import EPSILON, Floats

_GOLDEN_SECTION = (3 - math.sqrt(5)) / 2


def minimize_bounded(
    functions: Callable[[Floats], Floats], bounds: Sequence[tuple[float, float]], tolerance: float
) -> Floats:
    """A local minimum of each of k functions within its bounds, to within about `tolerance`.

    `functions` maps k points to k values, so that one array operation can serve all the searches.
    """
    searches = {i: _brent(low, high, tolerance) for i, (low, high) in enumerate(bounds)}
    points = np.array([next(search) for search in searches.values()])
    while searches:
        values = functions(points).tolist()
        for i, search in list(searches.items()):
            try:
                points[i] = search.send(values[i])
            except StopIteration as finished:
                points[i] = finished.value
                del searches[i]
    return points


def _brent(low: float, high: float, tolerance: float) -> Generator[float, float, float]:
    """Yields trial points, is sent their values, and returns the minimum.

    x is the best point so far, w the second best, and v the w before it.
    """
    x = w = v = low + _GOLDEN_SECTION * (high - low)
    fx = fw = fv = yield x
    step = earlier_step = 0.0
    while True:
        middle = (low + high) / 2
        least_step = math.sqrt(EPSILON) * abs(x) + tolerance / 3
        if abs(x - middle) <= 2 * least_step - (high - low) / 2:
            return x

        # The jump is compared as a fraction. A vertex can fall exactly on a bound, where rounding decides.
        top, bottom = _to_vertex(x - w, fx - fw, x - v, fx - fv)
        shrinking = abs(earlier_step) > least_step and abs(top) < abs(bottom * earlier_step) / 2
        if shrinking and bottom * (low - x) < top < bottom * (high - x):
            earlier_step, step = step, top / bottom
            if min(x + step - low, high - x - step) < 2 * least_step:
                step = math.copysign(least_step, middle - x)
        else:
            earlier_step = (high if x < middle else low) - x
            step = _GOLDEN_SECTION * earlier_step

        trial = x + math.copysign(max(abs(step), least_step), step)
        value = yield trial
        if value <= fx:
            low, high = (low, x) if trial < x else (x, high)
            v, fv, w, fw, x, fx = w, fw, x, fx, trial, value
        else:
            low, high = (trial, high) if trial < x else (low, trial)
            if value <= fw or w == x:
                v, fv, w, fw = w, fw, trial, value
            elif value <= fv or v in (x, w):
                v, fv = trial, value


def _to_vertex(dx1: float, df1: float, dx2: float, df2: float) -> tuple[float, float]:
    """The step from a point to the vertex of a parabola, given its differences from two other points.

    It is a numerator, and a denominator that is not negative.
    """
    one, other = dx1 * df2, dx2 * df1
    top, bottom = dx2 * other - dx1 * one, 2 * (one - other)
    return (top, bottom) if bottom >= 0 else (-top, -bottom)
