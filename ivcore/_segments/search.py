"""A beam search for the segments with the most evidence. A segment has one code for each condition."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ivcore._segments.evidence import Comparison, Sums
from ivcore._support.arrays import Ints

MOST_CONDITIONS = 3
MOST_SEGMENTS = 3
_BEAM = 6
_LEAST_EVIDENCE = 6  # beyond what the number of possible segments gives by chance
_LEAST_SHARE = 0.1  # to be considered at all
_SHARE_TO_NAME = 0.25
_PER_CONDITION = 0.93  # the evidence is multiplied by this for each condition, so that the shortest wins
_NEARLY = 0.75
# Several narrow segments replace a wide one if their evidence is this many times its own.
_FOR_SPLITTING = 1.3


class Candidate(NamedTuple):
    score: float
    codes: tuple[int, ...]
    rows: Ints


def search(comparison: Comparison) -> list[tuple[int, ...]]:
    """The best segment, then the best among the other records, and so on."""
    if not comparison.direction or np.isnan(comparison.direction):
        return []
    if not (starts := _best_of_each_length(comparison, np.arange(len(comparison.x)))):
        return []
    found = _continued(starts[0], comparison)
    # Two causes that have a condition in common look at first like that condition alone.
    for start in starts[1:]:
        if set(start.codes) > set(starts[0].codes) and start.score > starts[0].score / 3:
            other = _continued(start, comparison)
            if sum(each.score for each in other) > _FOR_SPLITTING * sum(each.score for each in found):
                found = other
    is_large = _is_enough(comparison, comparison.share_of(found[0].rows), _SHARE_TO_NAME)
    if not is_large or _rests_on_one_record(comparison, found[0]):
        return []
    return [each.codes for each in found]


def _continued(first: Candidate, comparison: Comparison) -> list[Candidate]:
    """This segment, and those that are found in turn among the remaining records, best first."""
    found, rows = [first], np.setdiff1d(np.arange(len(comparison.x)), first.rows, assume_unique=True)
    while len(found) < MOST_SEGMENTS and (best := _best_of_each_length(comparison, rows)):
        for each in best:
            meets = (comparison.codes[:, comparison.column_of[list(each.codes)]] == each.codes).all(axis=1)
            within = {
                own.codes: own.score
                for own in found
                if comparison.share_of(own.rows[meets[own.rows]]) > _NEARLY * comparison.share_of(own.rows)
            }
            if within and each.score > _NEARLY * best[0].score:
                # The rest of a wider segment moved too, so that is the one cause.
                found = [own for own in found if own.codes not in within]
                found.append(Candidate(each.score + max(within.values()), each.codes, np.flatnonzero(meets)))
                break
        else:
            if not _is_enough(comparison, comparison.share_of((each := best[0]).rows), _SHARE_TO_NAME):
                break
            found.append(each)
        rows = np.setdiff1d(rows, each.rows, assume_unique=True)
    return sorted(found, key=lambda each: -each.score)


def _is_enough(comparison: Comparison, share: Any, least: float) -> Any:
    """A few of the records beyond a bound are enough to keep it where it is."""
    return share > 0 if comparison.kind == "concentration" else share >= least


def _best_of_each_length(comparison: Comparison, rows: Ints) -> list[Candidate]:
    """Those that have enough evidence and a large enough share, best first."""
    among, best, beam = comparison.sums(rows), [], [Candidate(0, (), rows)]
    for length in range(1, MOST_CONDITIONS + 1):
        table = np.stack([comparison.sums_by_value(each.rows) for each in beam], axis=1)
        parts, weight = Sums(*table), table[2] + table[3]
        narrows = weight < (1 - 1e-9) * weight.sum(axis=1, keepdims=True) / comparison.codes.shape[1]
        share = comparison.share(parts)
        usable = (comparison.column_of >= 0) & narrows & _is_enough(comparison, share, _LEAST_SHARE)
        evidence = usable * comparison.evidence(parts, among)
        # A share decides between a segment and its complement, whose evidence may be the same.
        order = np.argsort(-(evidence * (1 + 1e-6 * share) + 1e-9 * usable * share), axis=None)
        by_chance = 2 * length * np.log(len(comparison.column_of)) + _LEAST_EVIDENCE
        following: dict[tuple[int, ...], Candidate] = {}
        for parent, code in zip(*np.unravel_index(order[: length * _BEAM], evidence.shape), strict=True):
            codes = tuple(sorted((*beam[parent].codes, int(code))))
            if usable[parent, code] and codes not in following and len(following) < _BEAM:
                own, column = beam[parent].rows, comparison.column_of[code]
                score = evidence[parent, code] * _PER_CONDITION**length - by_chance
                following[codes] = Candidate(score, codes, own[comparison.codes[own, column] == code])
        if not (beam := list(following.values())):
            break
        best.append(beam[0])
    return sorted((each for each in best if each.score > 0), key=lambda each: -each.score)


def _rests_on_one_record(comparison: Comparison, segment: Candidate) -> bool:
    """Whether most of the segment's share goes with its farthest record.

    That is no objection if the segment always has as many records, as in a table of totals.
    """
    periods = comparison.period[segment.rows]
    own = segment.rows[periods == 0]
    counts = np.bincount(periods, minlength=comparison.n_usual + 1)
    if not len(own) or np.median(np.abs(counts - len(own))) == 0:
        return False
    if comparison.kind == "rate" and np.ptp(comparison.w) > 0:  # a record stands for many
        return False
    farthest = own[np.argmax(comparison.direction * comparison.x[own])]
    x = comparison.x.copy()
    x[farthest] = np.median(x[segment.rows])
    before, after = (
        each.share_of(segment.rows) * np.subtract(*each.values(each.whole))
        for each in (comparison, replace(comparison, x=x))
    )
    return bool(not after / before >= 0.25)
