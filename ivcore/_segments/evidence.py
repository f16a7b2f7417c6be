"""How strongly a segment moved, beside the rest of its unit.

A count, a sum or a rate is compared with what the usual units lead one to expect, by a quasi-likelihood
ratio. Amounts that are never negative have Poisson's variance, up to a factor, and others a constant one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from ivcore._support.arrays import Floats, Ints

_TINY = 1e-300
_LEAST_CONTRAST = 1.5  # a segment must have moved this many times as much as the rest


class Sums(NamedTuple):
    """Of some records: the values and the weights in the unit, and those in all usual units together."""

    x: Floats
    usual_x: Floats
    w: Floats
    usual_w: Floats

    def rest(self, part: Self) -> Self:
        return type(self)(*(whole - own for whole, own in zip(self, part, strict=True)))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The records of a unit and of its usual units.

    Attributes:
        kind: "total" compares Σx, and "rate" Σx / Σw. "concentration" has no usual units, and asks where
            among the unit's own records Σx / Σw is highest.
        codes: (n, columns) each record's values, numbered through all columns.
        column_of: For each code, the position of its column; -1 for the one that pools the rare values.
        period: 0 for the unit's records, and from 1 to `n_usual` for those of the usual units.
    """

    kind: Literal["total", "rate", "concentration"]
    codes: Ints
    column_of: Ints
    period: Ints
    n_usual: int
    x: Floats
    w: Floats

    def sums(self, rows: Ints) -> Sums:
        side = self.period[rows] > 0
        return Sums(*(total for each in (self.x, self.w) for total in np.bincount(side, each[rows], 2)))

    def sums_by_value(self, rows: Ints) -> Floats:
        """(4, codes) the fields of `Sums`, for those of these records that have each value."""
        places, columns = self._places[rows].ravel(), self.codes.shape[1]
        size = 2 * len(self.column_of)
        sums = [np.bincount(places, each[rows].repeat(columns), size) for each in (self.x, self.w)]
        return np.reshape(sums, (4, -1))

    def values(self, sums: Sums) -> tuple[Floats, Floats]:
        """The statistic in the unit, and the usual one."""
        if self.kind == "total":
            return sums.x, sums.usual_x / self.n_usual
        with np.errstate(all="ignore"):
            return np.divide(sums.x, sums.w), np.divide(sums.usual_x, sums.usual_w)

    def share(self, part: Sums) -> Floats:
        """Of the unit's move. For a rate, a change of weight counts as far as the part's rate differs."""
        whole = self.whole
        value, usual = self.values(whole)
        with np.errstate(all="ignore"):
            if self.kind == "concentration":
                return part.x / whole.x
            if self.kind == "total":
                return np.asarray(np.subtract(*self.values(part)) / (value - usual))
            own = (part.x - usual * part.w) / whole.w - (part.usual_x - usual * part.usual_w) / whole.usual_w
            return np.asarray(own / (value - usual))

    def share_of(self, rows: Ints) -> float:
        return float(self.share(self.sums(rows)))

    def evidence(self, part: Sums, among: Sums) -> Floats:
        """Twice the log likelihood ratio against "all of `among` moved alike"; 0 if the part moved less."""
        with np.errstate(all="ignore"):
            found = self._own_move(part, among.rest(part))
            if self.kind == "rate":
                found = np.fmax(found, self._mix(part, among))
        return np.nan_to_num(found, posinf=0)

    @cached_property
    def whole(self) -> Sums:
        return self.sums(np.arange(len(self.x)))

    @cached_property
    def direction(self) -> float:
        return 1 if self.kind == "concentration" else float(np.sign(np.subtract(*self.values(self.whole))))

    def _own_move(self, part: Sums, rest: Sums, direction: Floats | None = None) -> Floats:
        sign = self.direction if direction is None else direction
        (expected, size), (rest_expected, rest_size) = self._expected(part), self._expected(rest)
        move, rest_move = sign * (part.x - expected), sign * (rest.x - rest_expected)
        # All may have moved by one amount or by one factor. The segment has to stand out either way.
        stands_out = (move > 0) & (rest_size > 1e-9 * size)
        if self.kind != "total" or not self._is_amount:
            stands_out &= move / size > _LEAST_CONTRAST * rest_move / rest_size
        if self._is_amount:
            ratio, rest_ratio = part.x / expected, rest.x / rest_expected
            stands_out &= sign * (ratio - 1) > _LEAST_CONTRAST * sign * (rest_ratio - 1)
            common = (part.x + rest.x) / (expected + rest_expected)
            sides = (part.x, ratio), (rest.x, rest_ratio)
            found = 2 * sum(x * np.log(np.maximum(r, _TINY) / common) for x, r in sides)
        else:
            found = (move / size - rest_move / rest_size) ** 2 / (1 / size + 1 / rest_size)
        noise = self._dispersion * (1 + 1 / self.n_usual if self.n_usual else 1)  # the usual is an estimate
        return np.asarray(stands_out * found / noise)

    def _mix(self, part: Sums, among: Sums) -> Floats:
        """A rate also moves when a segment that is above or below the rest gains or loses weight."""
        whole = self.whole
        rate = (part.usual_x / part.usual_w) - whole.usual_x / whole.usual_w
        rate = np.where(part.usual_w > 0, rate, part.x / part.w - whole.usual_x / whole.usual_w)
        gain = part.w / whole.w - part.usual_w / whole.usual_w
        explains = rate * gain / np.subtract(*self.values(whole)) > self.share(part) / 2
        weights, of_all = (Sums(each.w, each.usual_w, each.w, each.usual_w) for each in (part, among))
        return np.asarray(explains * self._weights._own_move(weights, of_all.rest(weights), np.sign(gain)))

    def _expected(self, part: Sums) -> tuple[Floats, Floats]:
        """The part's Σx if nothing had changed, and its size. One unit of noise is added to a rare part's."""
        whole = self.whole
        if self.kind == "concentration":
            return part.w * whole.x / whole.w, part.w
        if self.kind == "total":
            prior = self._dispersion / 2 if self._is_amount else 0
            return (part.usual_x + prior) / self.n_usual, part.w + part.usual_w / self.n_usual
        rate = (whole.usual_x or whole.x / 100) / whole.usual_w
        # A new segment is expected to have the rate of the whole.
        prior = float(whole.usual_w) / len(self.w) / 100
        if self._is_amount and self._dispersion / rate > 100 * prior:
            prior = self._dispersion / float(rate)
        return part.w * (part.usual_x + prior * rate) / (part.usual_w + prior), part.w

    @cached_property
    def _weights(self) -> Self:
        return replace(self, kind="total", x=self.w)

    @cached_property
    def _is_amount(self) -> bool:
        return bool(self.x.min() >= 0)

    @cached_property
    def _places(self) -> Ints:
        return self.codes + len(self.column_of) * (self.period > 0)[:, None]

    @cached_property
    def _dispersion(self) -> float:
        """The factor on the variance, from how the sums of single values vary among the usual units."""
        is_total, x, w = self.kind == "total", self.x, self.w
        fitted = 0 if is_total else w * x.sum() / w.sum()
        of_records = float(np.sum((x - fitted) ** 2) / max(x.sum() if self._is_amount else w.sum(), _TINY))
        if self.n_usual < 2:
            return 1 if self.kind == "concentration" else of_records
        shape, columns = (self.n_usual + 1, len(self.column_of)), self.codes.shape[1]
        places = (self.codes + len(self.column_of) * self.period[:, None]).ravel()
        sums = [np.bincount(places, each.repeat(columns), np.prod(shape)) for each in (x, w)]
        x, w = np.array(sums, np.float64).reshape(2, *shape)[:, 1:]
        with np.errstate(all="ignore"):
            if is_total:
                w = np.broadcast_to(w.mean(axis=0), w.shape)
            expected = w * np.nan_to_num(x.sum(axis=0) / w.sum(axis=0))
            if self._is_amount:
                variance = expected = expected * (x.sum(axis=1) / expected.sum(axis=1))[:, None]
            else:
                variance, expected = w, expected + w * ((x - expected).sum(axis=1) / w.sum(axis=1))[:, None]
            used = variance > 0
            free = used.sum() - used.any(axis=0).sum() - columns * (self.n_usual - 1)
            terms = ((x - expected) ** 2 / variance)[used]
        if free > 0:  # a segment that flaps must not make all others seem noisy
            terms = np.minimum(terms, max(20 * np.median(terms), 25 * min(of_records, 1)))
        found = terms.sum() / free if free > 0 else of_records
        # Whole numbers are taken for counts of events, which vary by chance however steady they have been.
        least = min(of_records, 0.25 if is_total else 1) if (self.x % 1 == 0).all() else 0
        return float(max(found, least, 1e-9 * of_records, _TINY))
