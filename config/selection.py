"""Some entities' buckets in a range of time, as the flags of `run` and `forget` name them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from _ivflow.config.baseline import period
from _ivflow.errors import InputError

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Selection:
    """By default, everything."""

    entities: tuple[str, ...] = ()
    start: datetime = datetime.min
    end: datetime = datetime.max
    """The last moment that is included."""

    @classmethod
    def of(cls, entities: Sequence[str], start: str | None, end: str | None) -> Selection:
        """A day given as the `end` is included."""
        try:
            first = period(start)[0] if start else datetime.min
            last, after = period(end) if end else (datetime.max, datetime.max)
        except ValueError as error:
            raise InputError(str(error)) from None
        last = max(last, after - timedelta(microseconds=1))
        if first > last:
            raise InputError(f"the range starts at {start}, which is after its end, {end}")
        return cls(tuple(entities), first, last)

    def covers(self, every: str | pl.Series) -> pl.Expr:
        """Of a table with `entity` and `bucket`: whether the bucket overlaps the range."""
        import polars as pl

        end = pl.col("bucket").dt.offset_by(pl.lit(every))
        is_within = (end > self.start) & (pl.col("bucket") <= self.end)
        return is_within & pl.col("entity").is_in(self.entities) if self.entities else is_within
