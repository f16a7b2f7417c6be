"""Generated records with 6 columns and 5,000 combinations, in which some segments of one unit are moved."""

import numpy as np

from ivcore import find_segments

SIZES = {"a": 2, "b": 4, "c": 5, "d": 5, "e": 5, "f": 5}
KINDS = ("count", "sum", "rate", "mean", "upper")
USUAL_UNITS = 8
_SEARCH = {"count": "count", "sum": "sum", "rate": "mean", "mean": "mean", "upper": "upper"}


def random_segment(rng, length):
    return {
        str(name): int(rng.integers(SIZES[name])) for name in rng.choice(list(SIZES), length, replace=False)
    }


def found(rng, kind, planted, n_records=5_000, errors=8):
    """The conditions of the segments that are found. An empty segment moves all records.

    Each one moves the unit's statistic by `errors` standard errors, which is just enough for a flag.
    """
    leaves = dict(zip(SIZES, np.indices(SIZES.values()).reshape(len(SIZES), -1), strict=True))

    def effects(spread):
        return np.exp(sum(rng.normal(0, spread, size)[leaves[name]] for name, size in SIZES.items()))

    weight, level = effects(0.3), effects(0.1)
    expected = np.tile(n_records * weight / weight.sum(), (USUAL_UNITS + 1, 1))
    level = np.tile(level / np.average(level, weights=weight), (USUAL_UNITS + 1, 1))
    noise = {"count": 1, "sum": 1.1, "rate": 5, "mean": 0.35, "upper": 0}[kind] / np.sqrt(n_records)
    for segment in planted:
        inside = np.all([leaves[name] == value for name, value in segment.items()] or [weight > 0], axis=0)
        rise = errors * noise * n_records / expected[1, inside].sum()
        moved = expected if kind == "count" else level
        moved[0, inside] += moved[1, inside] * (rise if noise else 4)
    unit, leaf = np.divmod(np.repeat(range(expected.size), rng.poisson(expected).ravel()), len(weight))
    level = level[unit, leaf]
    value = (
        rng.random(len(leaf)) < 0.04 * level if kind == "rate" else level * rng.lognormal(0, 0.25, len(leaf))
    )
    records = {name: codes[leaf] for name, codes in leaves.items()} | {"unit": unit, "value": value}
    result = find_segments(records, list(SIZES), by="unit", unit=0, statistic=_SEARCH[kind], value="value")
    return [each.conditions for each in result.found]


def one_comes_first(rng, kind, length):
    segment = random_segment(rng, length)
    return found(rng, kind, [segment])[:1] == [segment]


def two_are_found(rng, kind):
    first = second = {}
    while first.items() <= second.items() or second.items() <= first.items():  # neither lies within the other
        first, second = (random_segment(rng, rng.integers(1, 4)) for _ in range(2))
    named = found(rng, kind, [first, second])
    return first in named and second in named


def none_is_named(rng, kind):
    return not found(rng, kind, [{}])


def rates(rng, kind, runs):
    """The shares of runs that are right: with one, two and three conditions; two at once; and all moved."""
    trials = [
        *((lambda length=length: one_comes_first(rng, kind, length)) for length in (1, 2, 3)),
        lambda: two_are_found(rng, kind),
        lambda: none_is_named(rng, kind),
    ]
    return [float(np.mean([trial() for _ in range(runs)])) for trial in trials]
