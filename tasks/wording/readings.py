"""What a cell is like, in a few fixed words: higher, lower, wider, narrower, or odd only in combination."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.wording.facts import COMBINATION, ON_AVERAGE, TYPICAL
from ivcore import Explanation, IntervalData, Residuals
from ivcore._baseline.residuals import parts_of
from ivcore._explanations.shapley import strongest_partners
from ivcore._models.interface import Expected, Model

Floats = NDArray[np.float64]

_NOTABLE, _CLEAR = 1.0, 4.0  # squared distances on one variable: one and two standard deviations
_LEAST_PART = 0.4  # both a shift and a widening are named if the smaller is this much of the larger

_DIRECTIONS = [
    " and ".join(filter(None, (level, width)))
    for level in ("lower", "", "higher")
    for width in ("narrower", "", "wider")
]
_OF_THE_MEAN = len(_DIRECTIONS)
_DIRECTIONS += [f"lower {ON_AVERAGE}", f"higher {ON_AVERAGE}"]
_READINGS = [
    *(
        f"{degree}{each} than {norm}"
        for degree in ("", "somewhat ")
        for norm in ("typical", "expected")
        for each in _DIRECTIONS
    ),
    TYPICAL,
    COMBINATION,
    *(_STUCK := "stuck", _JUMPY := "jumpier than typical"),
]
_AGAINST_USUAL = [each.replace("typical", "usual") for each in _READINGS]


def read_cells(
    model: Model, explanation: Explanation, expected: Expected, lower: Floats, upper: Floats
) -> dict[str, pl.Series]:
    """The columns `reading` and `partner`. `lower` and `upper` are the expected bounds as they are shown."""
    data, score = explanation.data, expected.score
    alone = model.alone(data)
    partner, together = strongest_partners(explanation)

    # A cell that its unit's other cells account for is compared with the typical interval instead.
    against_expected, readings = score >= _CLEAR, _READINGS
    center, width = model.center, model.range
    if isinstance(data, Residuals):  # people know what is usual, so that comes first wherever it tells
        against_expected &= alone < _CLEAR
        center, width = data.usual_lower / 2 + data.usual_upper / 2, data.usual_upper - data.usual_lower
        data, readings = data.source, _AGAINST_USUAL
    with np.errstate(over="ignore", invalid="ignore"):
        shift = data.center - np.where(against_expected, lower / 2 + upper / 2, center)
        widening = (data.range - np.where(against_expected, upper - lower, width)) / 2
        least = _LEAST_PART * np.maximum(np.abs(shift), np.abs(widening))
    level, spread = ((part > least).astype(int) - (part < -least) for part in (shift, widening))
    strength = np.fmax(alone, score)
    direction = 3 * (level + 1) + spread + 1
    by_mean = _mean_direction(model, explanation.data, expected, against_expected)
    direction = np.where(by_mean == 0, direction, _OF_THE_MEAN + (by_mean > 0))
    # Each cell's place in `_READINGS`, which runs through degree, norm and direction in that order.
    code = np.ravel_multi_index((strength < _CLEAR, against_expected, direction), (2, 2, len(_DIRECTIONS)))
    code[(strength < _NOTABLE) | (direction == _DIRECTIONS.index(""))] = _READINGS.index(TYPICAL)
    # Odd only in combination: the cell is ordinary by itself, yet its Shapley value is at least twice what
    # it would add alone, and a quarter or more of that value comes from its interaction with one partner.
    values = explanation.values
    combined = (alone < _CLEAR) & (values >= 2 * np.maximum(alone, _NOTABLE)) & (together >= values / 4)
    code[combined] = _READINGS.index(COMBINATION)
    if isinstance(residuals := explanation.data, Residuals):
        code[(residuals._usual.unchanged > 0) & (alone < _CLEAR)] = _READINGS.index(_STUCK)
        code[(residuals._usual.jump > 0) & (alone < _CLEAR)] = _READINGS.index(_JUMPY)
    names = pl.Series([*data.variables, None], dtype=pl.String)
    return {
        "reading": pl.Series(readings).gather(code.ravel()),
        "partner": names.gather(np.where(together > 0, partner, data.n_variables).ravel()),
    }


def _mean_direction(
    model: Model, data: IntervalData, expected: Expected, against_expected: NDArray[np.bool_]
) -> Floats:
    """1 or -1 where a cell's mean, and not its bounds, is what is high or low; elsewhere 0.

    The mean must be more scales out than the centre and the range. As its scale is the smallest, that also
    holds when all values have moved alike. So the bounds are named instead if the centre is clearly out, and
    both bounds have followed the mean at least halfway.
    """
    if model.mean is None or not isinstance(data, Residuals):
        return np.zeros(data.lower.shape)
    assert data.mean is not None
    assert expected.mean is not None
    center = data.center - np.where(against_expected, expected.center, model.center)
    width = data.range - np.where(against_expected, expected.range, model.range)
    mean = data.mean - np.where(against_expected, expected.mean, model.mean)
    source, usual = data.source, data._usual
    with np.errstate(over="ignore", invalid="ignore"):
        moved = parts_of(source.lower, source.upper, source.mean, usual.knee) - usual.value
        followed = np.sign(moved[2]) * moved[0] - np.abs(moved[1]) / 2 >= np.abs(moved[2]) / 2
    is_farthest = np.abs(mean) > np.maximum(np.abs(center), np.abs(width))
    leads = ~np.isnan(moved[2]) & (source.range > 0) & is_farthest
    return np.where(leads & ~(followed & (center**2 >= _CLEAR)), np.sign(mean), 0)
