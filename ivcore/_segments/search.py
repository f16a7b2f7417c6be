"""A beam search for the segments with the most evidence. A segment is a tuple of codes, one for each condition."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ivcore._segments.evidence import Comparison, Sums
from ivcore._support.arrays import Ints, Mask

MOST_CONDITIONS = 3
MOST_SEGMENTS = 3
_BEAM = 6
_LEAST_EVIDENCE = 6  # beyond what the number of possible segments gives by chance
_LEAST_SHARE = 0.15
_PER_CONDITION = 0.9  # the evidence is multiplied by this for each condition, so that the shortest wins
_FOR_SPLITTING = (
    1.3  # several narrow segments replace a wide one if their evidence is this many times its own
)


class Candidate(NamedTuple):
    score: float
    codes: tuple[int, ...]
    rows: Ints


def search(comparison: Comparison, column_of: Ints, nameable: Mask) -> list[tuple[int, ...]]:
    """The best segment, then the best among the other records, and so on.

    `column_of` and `nameable` say for each code which column it is of, and whether it may be a condition.
    """
    if not comparison.direction or np.isnan(comparison.direction):
        return []

    def best_among(rows: Ints) -> list[Candidate]:
        return _best_of_each_length(comparison, rows, column_of, nameable)

    def continued(first: Candidate) -> list[Candidate]:
        found, rows = [first], np.setdiff1d(everything, first.rows, assume_unique=True)
        while len(found) < MOST_SEGMENTS:
            if not (following := best_among(rows)):
                break
            wider = following[0]
            narrower = [each for each in found if set(each.codes) > set(wider.codes)]
            if narrower:  # the rest of the wider segment moved too, so it is one cause
                found = [each for each in found if each.codes not in {own.codes for own in narrower}]
                wider = wider._replace(score=max(each.score for each in narrower) + wider.score)
            found = sorted([*found, wider], key=lambda each: -each.score)
            rows = np.setdiff1d(rows, wider.rows, assume_unique=True)
        return found

    everything = np.arange(len(comparison.x))
    if not (starts := best_among(everything)):
        return []
    found = continued(starts[0])
    # Two causes that have a condition in common look at first like that condition alone.
    for start in starts[1:]:
        if set(start.codes) > set(starts[0].codes) and start.score > starts[0].score / 3:
            other = continued(start)
            if sum(each.score for each in other) > _FOR_SPLITTING * sum(each.score for each in found):
                found = other
    if _rests_on_one_record(comparison, found[0]):
        return []
    return [each.codes for each in found]


def _best_of_each_length(
    comparison: Comparison, rows: Ints, column_of: Ints, nameable: Mask
) -> list[Candidate]:
    """Those that have enough evidence and a large enough share, best first."""
    among, best, beam = comparison.sums(rows), [], [Candidate(0, (), rows)]
    for length in range(1, MOST_CONDITIONS + 1):
        table = np.stack([comparison.sums_by_value(each.rows) for each in beam], axis=1)
        parts, weight = Sums(*table), table[2] + table[3]
        narrows = weight < (1 - 1e-9) * weight.sum(axis=1, keepdims=True) / comparison.codes.shape[1]
        share = comparison.share(parts)
        usable = nameable & narrows & (share >= _LEAST_SHARE)
        evidence = usable * comparison.evidence(parts, among)
        # A share decides between a segment and its complement, whose evidence may be the same.
        order = np.argsort(-(evidence * (1 + 1e-6 * share) + 1e-9 * usable * share), axis=None)
        following: dict[tuple[int, ...], Candidate] = {}
        for parent, code in zip(*np.unravel_index(order[: length * _BEAM], evidence.shape), strict=True):
            codes = tuple(sorted((*beam[parent].codes, int(code))))
            if usable[parent, code] and codes not in following and len(following) < _BEAM:
                own = beam[parent].rows
                score = evidence[parent, code] * _PER_CONDITION**length - _by_chance(comparison, length)
                following[codes] = Candidate(
                    score, codes, own[comparison.codes[own, column_of[code]] == code]
                )
        if not (beam := list(following.values())):
            break
        best.append(beam[0])
    return sorted((each for each in best if each.score > 0), key=lambda each: -each.score)


def _by_chance(comparison: Comparison, length: int) -> float:
    return float(2 * length * np.log(comparison.n_codes) + _LEAST_EVIDENCE)


def _rests_on_one_record(comparison: Comparison, segment: Candidate) -> bool:
    """Whether most of the segment's share goes with its farthest record.

    That is no objection if the segment always has as many records, as in a table of totals.
    """
    periods = comparison.period[segment.rows]
    own = segment.rows[periods == 0]
    if (
        not len(own)
        or np.median(np.abs(np.bincount(periods, minlength=comparison.n_usual + 1) - len(own))) == 0
    ):
        return False
    if comparison.kind == "rate" and np.ptp(comparison.w) > 0:  # a record stands for many
        return False
    farthest = own[np.argmax(comparison.direction * comparison.x[own])]
    x = comparison.x.copy()
    x[farthest] = np.median(x[segment.rows])
    shares = (
        each.share(each.sums(segment.rows)) * np.subtract(*each.values(each.whole))
        for each in (comparison, replace(comparison, x=x))
    )
    before, after = shares
    return bool(after / before < 0.25)
