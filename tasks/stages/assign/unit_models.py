"""Describes each unit by its own items, and measures how far a shared item is from it.

A shared item stands for the medians of its records, and the sort order of the labels breaks a tie. With
`tied = "lose"`, a unit cannot compete if ⌊(k + q + 1)/2⌋ of its k own items agree in one of the q columns.
An MCD's random numbers come from `seed` and the unit's label, so batching does not affect them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.config.settings import Assign
from _ivflow.tasks.records.partitions import Partition
from ivcore import _assignment as assignment

Floats = NDArray[np.float64]


def numbers(names: Sequence[str]) -> list[pl.Expr]:
    """The columns as floats, with NULL for what is not finite."""
    floats = [pl.col(name).cast(pl.Float64) for name in names]
    return [pl.when(value.is_finite()).then(value) for value in floats]


@dataclass(frozen=True)
class UnitModels:
    """The centre and covariance, in q columns, of each unit that can compete for a shared item."""

    units: pl.Series
    center: Floats
    """(units, q)"""
    covariance: Floats
    """(units, q, q)"""
    fallbacks: tuple[str, ...] = ()
    """The units that have the median model because their MCD could not be fitted."""

    @classmethod
    def none(cls, q: int) -> "UnitModels":
        return cls(pl.Series(dtype=pl.String), np.empty((0, q)), np.empty((0, q, q)))

    @classmethod
    def join(cls, models: Sequence["UnitModels"], q: int) -> "UnitModels":
        models = [cls.none(q), *models]
        return cls(
            pl.concat([model.units for model in models]),
            np.concatenate([model.center for model in models]),
            np.concatenate([model.covariance for model in models]),
            tuple(sorted(unit for model in models for unit in model.fallbacks)),
        )

    def distance2(self, units: pl.Series, values: Floats) -> Floats:
        """The squared Mahalanobis distance of each row to its unit, on the columns that the row has."""
        return assignment.distance2(values, _codes(units, self.units), self.center, self.covariance)


def _codes(units: pl.Series, known: pl.Series) -> NDArray[np.int64]:
    """Each label's place in `known`, or -1."""
    places = pl.DataFrame({"unit": known, "place": np.arange(len(known))})
    found = units.to_frame("unit").join(places, on="unit", how="left", maintain_order="left")
    return found["place"].fill_null(-1).to_numpy()


def _column(partition: Partition, name: str, complete: pl.Series, size: int) -> Floats:
    """One column's values in the `size` records that `complete` selects."""
    values, start, filled = np.empty(size), 0, 0
    for piece in partition.pieces([name]):
        own = piece.to_series().filter(complete[start : (start := start + piece.height)])
        values[filled : (filled := filled + len(own))] = own.cast(pl.Float64).to_numpy()
    return values


def describe(
    names: Sequence[str], settings: Assign, seed: int, contested: pl.Series, budget: int, partition: Partition
) -> UnitModels:
    """Model the units of a partition from their complete records, a column or a piece at a time.

    Only the `contested` units, which list a shared item, are ever measured against, so only they get a model.
    """
    q, partition = len(names), partition.held(["_unit", *names], budget)
    is_complete = pl.all_horizontal(pl.col(name).cast(pl.Float64).is_finite() for name in names).fill_null(
        False
    )
    complete = pl.concat(piece.select(is_complete) for piece in partition.pieces(names)).to_series()
    units, codes = partition.coded_units()
    codes = codes[complete.to_numpy()]
    count = np.bincount(codes, minlength=len(units)) if len(units) != 1 else np.array([len(codes)])

    competes = (count > q) & (_codes(units, contested) >= 0)
    if not competes.any():
        return UnitModels.none(q)
    columns = (_column(partition, name, complete, len(codes)) for name in names)
    center, tied = assignment.medians(columns, codes, len(units))
    if settings.tied == "lose":  # a value that more than half of the items have is their median
        competes &= tied.max(axis=1) < (count + q + 1) // 2

    def pieces() -> Iterator[Floats]:
        start = 0
        for piece in partition.pieces(names):
            own = piece.filter(complete[start : (start := start + piece.height)])
            yield own.cast(pl.Float64).to_numpy()

    covariance, fallbacks = assignment.covariances(pieces(), codes, center, count), []
    if settings.model == "mcd" and competes.any():
        rngs = {code: assignment.generator(seed, units[code]) for code in np.flatnonzero(competes).tolist()}
        for code, items in assignment.samples(pieces(), codes, rngs):
            if estimate := assignment.mcd(items, rngs[code]):
                center[code], covariance[code] = estimate.center, estimate.covariance
            else:
                fallbacks.append(units[code])
    return UnitModels(units.filter(competes), center[competes], covariance[competes], tuple(fallbacks))
