"""Which units and variables a plot has room for, and how it says so."""

from collections.abc import Hashable, Iterable

import numpy as np

from ivcore._cutoffs.detection import Detection
from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats, Ints

_MOST_ROWS = 100


def largest(values: Floats, count: int) -> Ints:
    """The positions of the `count` largest values, largest first and NaN last."""
    keys = np.where(np.isnan(values), np.inf, -values)
    places = np.argpartition(keys, count)[:count] if count < len(keys) else np.arange(len(keys))
    return places[np.lexsort((places, keys[places]))]


def evenly(places: Ints, count: int) -> Ints:
    if len(places) <= count:
        return places
    return places[np.linspace(0, len(places) - 1, count).round().astype(np.int64)]


def thinned(detection: Detection, most: int) -> tuple[Ints, str]:
    """At most `most` rows, the outliers last so that they are drawn on top; and a note on any left out."""
    is_flagged = detection.verdict != "regular"
    flagged, regular = np.flatnonzero(is_flagged), np.flatnonzero(~is_flagged)
    order = largest(detection.distance2[flagged], max(most // 2, most - len(regular)))
    if len(order) < len(flagged):
        # The nearer outliers are sampled too, or a false gap would open above the cutoff.
        farthest = flagged[order[: len(order) * 2 // 3]]
        rest = evenly(np.setdiff1d(flagged, farthest), len(order) - len(farthest))
        kept = np.concatenate([farthest, rest])
        outliers = f"the farthest {len(farthest):,} of {len(flagged):,} outliers"
    else:
        kept, outliers = flagged[order], "every outlier"
    rows = np.concatenate([evenly(regular, most - len(kept)), kept[::-1]])
    if len(rows) == len(is_flagged):
        return rows, ""
    return rows, f"Shows {len(rows):,} of {len(is_flagged):,} units: {outliers} and a sample of the rest."


def chosen_units(
    explanation: Explanation, units: Iterable[Hashable] | None, default: int, most: int = _MOST_ROWS
) -> tuple[Ints, str]:
    """The rows of `units`, or else of the farthest; and a note if any are left out."""
    if units is None:
        rows, n = largest(explanation.distance2, default), len(explanation.distance2)
        return rows, f"The farthest {len(rows)} of {n:,} units." if len(rows) < n else ""
    labels = [units] if isinstance(units, str) else list(dict.fromkeys(units))
    if not labels:
        raise ValueError("give at least one unit, or None for the farthest")
    rows = np.array([explanation.data.row_of(label) for label in labels[:most]])
    return rows, f"The first {most} of the {len(labels):,} units asked for." if len(labels) > most else ""


def weights(values: Floats) -> Floats:
    """(p,) how much each variable matters in these rows of Shapley values; each unit counts the same."""
    sizes = np.abs(np.nan_to_num(values))
    return np.asarray((sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0))


def variables_note(shown: int, total: int) -> str:
    return f"The {shown} of {total} variables that matter most." if shown < total else ""
