"""What else says what to expect: columns that are given, and the other entities at the same time."""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import scales
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._baseline.residuals import Usual
from ivcore._support.arrays import Floats, finite

_ROUNDS = 8


def slopes(shares: Floats, given: Floats, entities: Grouping) -> Floats:
    """(parts, k, entities) by least absolute deviations of `shares` (parts, n) on `given` (k, n).

    An entity whose causes have not varied yet gets the slopes of all entities together.
    """
    k, entity = len(given), entities.codes
    size = np.sqrt(np.maximum((given * given).mean(axis=1, keepdims=True), 1e-300))
    x, found = given / size, np.zeros((len(shares), k, len(entities)))
    pairs = (x[:, None] * x).reshape(k * k, -1)
    for part, y in enumerate(shares):
        weights = 1.0 * ~np.isnan(y)
        for _ in range(_ROUNDS):
            squares = entities.sums(pairs * weights).T.reshape(-1, k, k)
            products = entities.sums(x * y * weights).T[..., None]
            shared = np.linalg.pinv(squares.sum(axis=0)) @ products.sum(axis=0)
            prior = np.median(weights[weights > 0]) if weights.any() else 1.0  # as much as one unit
            own = np.linalg.solve(squares + prior * np.eye(k), products + prior * shared)[..., 0].T
            errors = np.abs(y - (own[:, entity] * x).sum(axis=0))
            weights = finite(1 / np.maximum(errors, constants.LEAST_SHARE))
        found[part] = own / size
    return found


def compare_with_peers(history: History, values: Floats, usual: Usual, least: Floats) -> None:
    """Where entities move together, a unit that parts from the others is judged by them instead.

    A move that they share is judged by each one's own past as before, so it can still be an event.
    """
    entities, entity = history.entities, history.entities.codes
    if not history.buckets or len(entities) < constants.FAR_SCALES:
        return
    own = (values - usual.value) / np.where(usual.scale > 0, usual.scale, np.nan)
    shared = history.buckets.quantiles(own)
    shared[history.buckets.sums(~np.isnan(own)) < constants.FAR_SCALES] = np.nan
    shared = shared[:, history.buckets.codes]
    shared[np.abs(shared) > constants.FAR_SCALES] = np.nan
    near = np.where(np.isnan(shared), np.nan, own.clip(-constants.FAR_SCALES, constants.FAR_SCALES))
    along, across, total = np.split(entities.sums(np.vstack([near * shared, shared**2, near**2])), 3)
    follows = along**2 > constants.LEAST_SHARED * across * total
    follows &= entities.sums(~np.isnan(near)) >= constants.TREND_DAYS
    if not follows.any():
        return
    effect = np.where(follows, along / np.where(follows, across, 1), np.nan)[:, entity] * shared
    rest = np.where(own == 0, np.nan, own - effect)  # hours of rest say nothing of the noise
    noise = np.stack([scales.of(row[None], entities, has_time=True, least=0 * least)[0][0] for row in rest])
    scale = np.maximum(np.hypot(noise, constants.EFFECT_DOUBT * effect) * usual.scale, least[entity])
    scale[1] = np.fmax(scale[1], constants.LEAST_RANGE_SCALE * scale[0])
    parts = np.abs(own - effect) * usual.scale > np.abs(own).clip(constants.FAR_SCALES) * scale
    usual.value[parts] += (effect * usual.scale)[parts]
    usual.scale[parts] = scale[parts]
