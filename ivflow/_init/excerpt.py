"""Some whole units of a large source, on which a config can be tried quickly."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.sources.inference.layout import Layout

_MOST_RECORDS = 50_000
_MOST_UNITS, _MOST_BUCKETS = 600, 120
# The other keys say how the source becomes records, which it has become already.
_KEYS = {"kind", "unit", "every", "timezone", "delay", "lookback", "date_order", "time_format", "counters"}


@dataclass(frozen=True)
class Excerpt:
    records: pl.DataFrame
    time: str | None

    def source(self, keys: dict[str, Any]) -> dict[str, Any]:
        """The section [source] that gives these records the meaning that `keys` give the whole."""
        kept = {key: value for key, value in keys.items() if key in _KEYS}
        return kept | ({"time": self.time} if self.time else {})


def excerpt_of(records: pl.LazyFrame, rows: int, layout: Layout) -> Excerpt | None:
    """The latest buckets of entities from all over the source. None if the whole is hardly larger."""
    if rows <= 2 * _MOST_RECORDS:
        return None
    unit = pl.col("_unit")
    entities = (
        records.select(unit.unique())
        .group_by(entity=unit.str.replace("[^/]*$", "") if layout.time else unit)
        .agg(unit.sort().tail(_MOST_BUCKETS))
        .sort("entity")
        .collect(engine="streaming")["_unit"]
    )
    units = entities.gather_every(1 + int(entities.list.len().sum()) // _MOST_UNITS).explode()
    own = records.filter(unit.is_in(units.implode()))
    step = 1 + own.select(pl.len()).collect(engine="streaming").item() // _MOST_RECORDS
    some = own.gather_every(step).drop("_unit", "_file", "_row", TIME, strict=False)
    return Excerpt(some.collect(engine="streaming"), layout.time)
