"""Shapley values of a quadratic form, in closed form."""

from typing import NamedTuple

import numpy as np

from ivcore._models.metric import times
from ivcore._support.arrays import Floats


class Form(NamedTuple):
    """The squared distances of k units as x'Mx.

    Attributes:
        x: (k, parts, p) deviations of the centres, of the ranges and perhaps of the means; 0 if missing.
            Except for `pairs`, a further axis in front may hold several deviations of each unit.
        matrix: M, with parts × p rows: one for all the units, or one for each.
    """

    x: Floats
    matrix: Floats

    def pull(self, x: Floats) -> Floats:
        """Mx, in the shape of x."""
        return times(x.reshape(*x.shape[:-2], -1), self.matrix).reshape(x.shape)

    def distance2(self) -> Floats:
        return np.asarray(np.einsum("...ij,...ij->...", self.pull(self.x), self.x))

    def shapley_parts(self) -> Floats:
        """(3, k, p) what is due to where the values lie, to the ranges, and to both together.

        Each term of the form belongs in equal halves to the two variables in it.
        """
        width = np.zeros(self.x.shape)
        width[..., 1, :] = self.x[..., 1, :]
        place = self.x - width
        from_place, from_width = self.pull(place), self.pull(width)
        cross = place * from_width + width * from_place
        return np.stack([each.sum(axis=-2) for each in (place * from_place, width * from_width, cross)])

    def pairs(self) -> Floats:
        """(k, p, p) what each two variables add together, beyond what they add apart; 0 on the diagonal."""
        k, parts, p = self.x.shape
        blocks, pairs = self.matrix.reshape(-1, parts, p, parts, p), np.zeros((k, p, p))
        for row in range(parts):
            pulled = sum(blocks[:, row, :, column] * self.x[:, column, None] for column in range(parts))
            pairs += 2 * self.x[:, row, :, None] * pulled
        np.einsum("kjj->kj", pairs)[:] = 0
        return pairs
