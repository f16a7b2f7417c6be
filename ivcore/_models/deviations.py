"""Units as standardised differences from a barycenter, each with the precision for the variables it has."""

from dataclasses import dataclass

import numpy as np

from ivcore._support.arrays import Floats, Ints, Mask

FARTHEST = 1e100  # standardised values are cut here, so that their products stay finite


@dataclass(frozen=True, eq=False)
class Deviations:
    """Of k units. `c` and `r` are (k, p), and zero in a missing cell.

    `omega` is one (p, p) precision for all, or (k, p, p) with zeros for each unit's missing variables.
    """

    rows: slice | Ints
    c: Floats
    r: Floats
    omega: Floats


def times(vectors: Floats, matrices: Floats) -> Floats:
    """Each row times the one matrix, or times its own."""
    return vectors @ matrices if matrices.ndim == 2 else (vectors[:, None, :] @ matrices)[:, 0]


def patterns(present: Mask) -> tuple[Mask, Ints]:
    """The distinct rows of a (k, p) mask, and which of them each row is."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    _, first, inverse = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return present[first], inverse


def marginal_precisions(correlation: Floats, present: Mask) -> Floats:
    """(k, p, p) inverses of `correlation` on each row's variables, with zeros for the others."""
    distinct, inverse = patterns(present)
    both = distinct[:, :, None] & distinct[:, None, :]
    precisions: Floats = np.linalg.inv(np.where(both, correlation, np.eye(len(correlation)))) * both
    return precisions[inverse]
