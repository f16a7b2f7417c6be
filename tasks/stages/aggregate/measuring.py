"""Works out the intervals of some units' records, or takes them from a source that holds intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import scan
from _ivflow.tasks.stages.aggregate import given_intervals
from _ivflow.tasks.stages.aggregate.bounds import write_intervals
from _ivflow.tasks.stages.aggregate.counters import Increased
from _ivflow.tasks.stages.aggregate.profiles import Watched
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.units import unit_table


def cells_of(draft: Draft, table: str = "intervals") -> pl.LazyFrame:
    parts = sorted((draft.folder / table).glob("*"))
    return scan(parts) if parts else polars_schema(table).to_frame().lazy()


@dataclass(frozen=True)
class Measuring:
    context: Context
    variables: Sequence[Variable]
    notes: AggregateNotes
    has_intervals: bool
    watched: Watched

    def write(self, increased: Increased) -> tuple[pl.DataFrame, NDArray[np.int64] | None]:
        """Writes the intervals. Gives the units and, unless the source holds intervals, the latent counts."""
        context, records, counts = self.context, increased.records, None
        tags = self.notes.all_tags
        if self.has_intervals:
            given_intervals.write_intervals(context, records, self.variables, tags)
        else:
            totals = write_intervals(context, context.draft, records, self.variables, tags, self.watched)
            self._warn_of_gaps(increased, totals.values)
            if totals.units == records.rows and not all(each.is_aggregate for each in self.variables):
                context.warn(
                    "every unit has one record, so no interval has a width; if cells like 2,9 are intervals,"
                    ' set source.kind = "intervals"'
                )
            counts = totals.latent_counts
        source, cells = context.inputs["ingest"].noted(SourceNotes), cells_of(context.draft)
        units = unit_table(cells, [part.path for part in records.parts], source)
        if not source.time:
            return units, counts
        # A count has a value even where every record is blank.
        spans = [each.name for each in self.variables if not each.is_aggregate] or self.notes.variables
        filled = cells.filter(pl.col("variable").is_in(spans), pl.col("lower").is_not_null()).select("unit")
        heard = pl.concat(
            [filled.unique().collect(engine="streaming")["unit"], pl.Series(increased.heard, dtype=pl.String)]
        )
        return units.with_columns(has_values=pl.col("unit").is_in(heard.implode())), counts

    def write_latent_counts(self, counts: NDArray[np.int64]) -> None:
        """They are counted here, while the values are at hand, so that `latent` need not read the records."""
        table = pl.DataFrame({"variable": self.notes.variables, "counts": counts.tolist()})
        self.context.draft.write("latent_counts", table)

    def _warn_of_gaps(self, increased: Increased, values: NDArray[np.int64]) -> None:
        told = [
            increased.unknown.get(each.columns[0], 0) if each.expression.is_column else 0
            for each in self.variables
        ]
        missing = dict(zip(self.notes.variables, increased.records.rows - values - told, strict=True))
        gaps = [f"{count:,} in {name}" for name, count in missing.items() if count > 0]
        if gaps and not (self.context.layout.is_long or self.watched.measures):
            self.context.warn(
                f"missing or non-finite values among {increased.records.rows:,} records: {listed(gaps, 20)}"
            )
