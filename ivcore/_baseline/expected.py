"""Units that a person has declared regular, and the later units that are like them."""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.residuals import Usual, parts_of
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Ints, Mask


def expect(usual: Usual, data: IntervalData, entity: Ints, time: Ints, expected: Mask) -> None:
    """Add each expected unit's effect to what is usual for it, and for its entity's later units like it.

    Its effect is how its outstanding variables differ from the usual. A unit is like it if it is within half
    that effect's size of it. The other variables are judged as always, so another fault still stands out.
    """
    for code in np.unique(entity[expected]):
        rows = np.flatnonzero(entity == code)
        own = data.take(rows)
        offsets = parts_of(own.lower, own.upper, own.mean, usual.knee[rows]) - usual.value[:, rows]
        # A variable that has never moved has no scale, and any move of it stands out.
        scale = np.fmax(np.nan_to_num(usual.scale[:, rows]), np.abs(offsets) / constants.FIRST_MOVE)
        offsets, scale = np.nan_to_num(offsets), np.where(scale > 0, scale, np.inf)
        effects, nearest = np.zeros(offsets.shape), np.full(len(rows), 0.5)
        for marked in np.flatnonzero(expected[rows]):
            sizes = offsets[:, [marked]] / scale[:, [marked]]
            stands_out = (np.abs(sizes) > constants.FAR_SCALES).any(axis=0)
            chosen = stands_out if stands_out.any() else ~stands_out
            if not (size := np.linalg.norm(sizes * chosen)):
                continue
            away = np.linalg.norm((offsets / scale[:, [marked]] - sizes) * chosen, axis=(0, 2)) / size
            alike = (away < nearest) & (time[rows] >= time[rows[marked]])
            effects[:, alike], nearest[alike] = offsets[:, [marked]] * chosen, away[alike]
        usual.value[:, rows] += effects
        usual.value[1, rows] = np.maximum(usual.value[1, rows], 0)
        # An effect that was seen once is known only roughly, so the edge of "like it" is a few scales away.
        usual.scale[:, rows] = np.hypot(usual.scale[:, rows], effects / 2 / constants.FAR_SCALES)
