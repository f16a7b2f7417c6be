"""What a cell is like, in a few fixed words: higher or lower, wider or narrower, or odd only in
combination.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.wording.facts import COMBINATION, TYPICAL
from ivcore import Explanation, Residuals
from ivcore._explanations.shapley import strongest_partners
from ivcore._models.interface import Model

Floats = NDArray[np.float64]

_NOTABLE, _CLEAR = 1.0, 4.0  # squared distances on one variable: one and two standard deviations
_LEAST_PART = 0.4  # both a shift and a widening are named if the smaller is this much of the larger

_DIRECTIONS = [
    " and ".join(filter(None, (level, width)))
    for level in ("lower", "", "higher")
    for width in ("narrower", "", "wider")
]
_READINGS = [
    *(
        f"{degree}{each} than {norm}"
        for degree in ("", "somewhat ")
        for norm in ("typical", "expected")
        for each in _DIRECTIONS
    ),
    TYPICAL,
    COMBINATION,
]
_AGAINST_USUAL = [each.replace("typical", "usual") for each in _READINGS]


def read_cells(
    model: Model, explanation: Explanation, score: Floats, lower: Floats, upper: Floats
) -> dict[str, pl.Series]:
    """The columns `reading` and `partner`. `lower` and `upper` are the expected bounds as they are shown."""
    data = explanation.data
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
    # Each cell's place in `_READINGS`, which runs through degree, norm, level and width in that order.
    code = np.ravel_multi_index((strength < _CLEAR, against_expected, level + 1, spread + 1), (2, 2, 3, 3))
    code[(strength < _NOTABLE) | ((level == 0) & (spread == 0))] = _READINGS.index(TYPICAL)
    # Odd only in combination: the cell is ordinary by itself, yet its Shapley value is at least twice what
    # it would add alone, and a quarter or more of that value comes from its interaction with one partner.
    values = explanation.values
    combined = (alone < _CLEAR) & (values >= 2 * np.maximum(alone, _NOTABLE)) & (together >= values / 4)
    code[combined] = _READINGS.index(COMBINATION)
    names = pl.Series([*data.variables, None], dtype=pl.String)
    return {
        "reading": pl.Series(readings).gather(code.ravel()),
        "partner": names.gather(np.where(together > 0, partner, data.n_variables).ravel()),
    }
