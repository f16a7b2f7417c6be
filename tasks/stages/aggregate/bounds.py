"""Works out the intervals of some records a partition at a time, or takes those that the source holds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import checkpoint, in_threads
from _ivflow.tasks.records.partitions import Partition, by_unit
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.stages.aggregate import given_intervals
from _ivflow.tasks.stages.aggregate.counters import Increased, with_summands
from _ivflow.tasks.stages.aggregate.profiles import Codes, Watched, profiles_of
from _ivflow.tasks.stages.aggregate.variables import Variable, aggregate_bounds, columns_of
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.matrices import cell_table, unit_chunks
from _ivflow.tasks.store.units import unit_table
from ivcore._intervals.aggregation import BINS, Bounds, Groups, bounds_of_pieces, streamed_bounds
from ivcore._support.arrays import Floats, Ints

_PARTS_PER_PARTITION = 100_000
_FEWEST_TO_JUMP = 4
_INSIDE = ("mean", "second_lowest", "second_highest")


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

    def write(self, increased: Increased) -> tuple[pl.DataFrame, Ints]:
        """Writes the intervals. Gives the units and the latent counts, which are 0 for given intervals."""
        context, records = self.context, increased.records
        counts = np.zeros((len(self.variables), BINS), np.int64)
        if self.has_intervals:
            for number, table in enumerate(given_intervals.cell_tables(context, records, self.variables)):
                context.draft.write("intervals", _tagged(table, self.notes.all_tags), number)
        else:
            values, counts = self.write_bounds(records)
            self._warn_of_gaps(increased, values)
        source, cells = context.inputs["ingest"].noted(SourceNotes), cells_of(context.draft)
        units = unit_table(cells, records.paths, source)
        spans = [each.name for each in self.variables if not each.is_aggregate]
        if units.height == records.rows and spans and not self.has_intervals:
            context.warn(
                "every unit has one record, so no interval has a width; if cells like 2,9 are intervals,"
                ' set source.kind = "intervals"'
            )
        if not source.time:
            return units, counts
        # A count has a value even where every record is blank.
        filled = cells.filter(pl.col("variable").is_in(spans or self.notes.variables)).drop_nulls("lower")
        heard = filled.select("unit").unique().collect(engine="streaming")["unit"]
        heard = pl.concat([heard, pl.Series(increased.heard, dtype=pl.String)])
        return units.with_columns(has_values=pl.col("unit").is_in(heard.implode())), counts

    def write_bounds(self, records: Records) -> tuple[Ints, Ints]:
        """Writes the records' intervals. Gives each variable's number of values, and its latent counts."""
        context, notes, engine = self.context, self.notes, self.context.engine
        variables = [with_summands(each, context.layout.counters) for each in self.variables]
        is_timed = context.settings.judges_columns and TIME in records.schema
        origin = ["_file", "_row", *filter(None, [notes.record_id, TIME * is_timed])]
        partitions = by_unit(records, [*origin, *columns_of(variables), *self.watched.columns], engine)
        threads = engine.threads_for_each(partitions)
        job = _Job(context.draft, variables, notes, self.watched, is_timed, threads, engine.budget)
        values, counts = zip(*engine.map("bounds", partial(_aggregate, job), partitions), strict=True)
        return reduce(np.add, values), reduce(np.add, counts)

    def write_latent_counts(self, counts: Ints) -> None:
        """They are counted here, while the values are at hand, so that `latent` need not read the records."""
        table = pl.DataFrame({"variable": self.notes.variables, "counts": counts.tolist()})
        self.context.draft.write("latent_counts", table)

    def _warn_of_gaps(self, increased: Increased, values: Ints) -> None:
        gaps, rows = [], increased.records.rows
        for variable, count in zip(self.variables, values, strict=True):
            told = increased.unknown.get(variable.columns[0], 0) if variable.expression.is_column else 0
            if (missing := rows - count - told) > 0:
                gaps.append(f"{missing:,} in {variable.name}")
        if gaps and not (self.context.layout.is_long or self.watched.measures):
            self.context.warn(f"missing or non-finite values among {rows:,} records: {listed(gaps, 20)}")


@dataclass(frozen=True)
class _Job:
    """What a worker is sent."""

    draft: Draft
    variables: Sequence[Variable]
    notes: AggregateNotes
    watched: Watched
    is_timed: bool
    threads: int
    """For the variables of one partition."""
    budget: int


def _tagged(cells: pl.DataFrame, tags: Sequence[str]) -> pl.DataFrame:
    """Each unit of `cells` has a row for each tag's variable, in order."""
    places = np.arange(cells.height) % len(tags)
    return cells.with_columns(tag=pl.Series(tags).gather(places), is_hidden=False)


def _bounds(job: _Job, partition: Partition) -> tuple[pl.Series, list[Bounds], Floats]:
    """A variable at a time, and for a giant unit a piece at a time. Last come the cells' largest jumps."""
    partition = partition.held(["_unit", *columns_of(job.variables)], job.budget)
    trim = job.notes.definitions.trim[0], job.notes.definitions.trim[1]
    if partition.giant is None:
        units, codes = partition.coded_units()
        groups = Groups(codes, len(units))
    else:
        units, codes = pl.Series([partition.giant]), None

    jumps = np.full((len(units), len(job.variables)), np.nan)
    order = None if codes is None or not job.is_timed else _in_time(partition, codes)

    def of(variable: Variable) -> Bounds:
        def pieces() -> Iterator[Floats]:
            return map(variable.values, partition.pieces(variable.columns))

        if partition.giant is not None:
            return streamed_bounds(pieces, trim, inside=True)
        if order is None:
            return bounds_of_pieces(pieces(), groups, trim, inside=True)
        values = np.concatenate(list(pieces()))
        jumps[:, job.variables.index(variable)] = _largest_jumps(values[order[0]], order[1])
        return bounds_of_pieces([values], groups, trim, inside=True)

    spans = [each for each in job.variables if not each.is_aggregate]
    found = {spans[place].name: bounds for place, bounds in in_threads(of, spans, job.threads)}
    aggregates = [each for each in job.variables if each.is_aggregate]
    found |= aggregate_bounds(aggregates, partition, job.budget)
    if job.watched.measures:
        plain = (each for each in spans if each.expression.is_column and trim != (0, 1))
        trimmed = {each.columns[0]: found[each.name] for each in plain}
        profiles = profiles_of(job.watched, partition, units, codes, trimmed, job.threads)
        job.draft.write("profiles", profiles, partition.number)
    return units, [found[each.name] for each in job.variables], jumps


def _in_time(partition: Partition, codes: Codes) -> tuple[NDArray[np.uint32], Ints] | None:
    """The records by unit and time, and where each unit starts. None if each has too few to jump."""
    counts = np.bincount(codes)
    if counts.max(initial=0) < _FEWEST_TO_JUMP:
        return None
    rows = partition.read([TIME]).with_columns(code=codes)
    order = rows.select(pl.arg_sort_by("code", TIME, maintain_order=True)).to_series().to_numpy()
    return order, np.cumsum(counts) - counts


def _largest_jumps(values: Floats, starts: Ints) -> Floats:
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values, prepend=np.nan))
    steps[starts] = np.nan
    largest = np.fmax.reduceat(steps, starts)
    return np.where(np.isfinite(largest), largest, np.nan)


def _aggregate(job: _Job, partition: Partition) -> tuple[Ints, Ints]:
    units, bounds, jumps = _bounds(job, partition)

    def stacked(field: str) -> NDArray[Any]:
        return np.column_stack([getattr(each, field) for each in bounds])

    lower, upper, count = stacked("lower"), stacked("upper"), stacked("count")
    behind = np.stack([stacked("lower_index"), stacked("upper_index")])
    totals = count.sum(axis=0), np.stack([each.latent_counts for each in bounds])
    inside = {name: stacked(name) for name in _INSIDE} | {"largest_jump": jumps}
    bounds.clear()
    transforms = {j: each.columns[0] for j, each in enumerate(job.variables) if each.transforms_a_column}
    sources = {j: name for j, name in transforms.items() if partition.records.schema[name].is_numeric()}
    record_id, label = job.notes.record_id, pl.format("{}:{}", "_file", "_row")
    names = ["_file", "_row", *filter(None, [record_id]), *sources.values()]
    found, place = _records_at(partition, behind, names)
    ids = found.select(pl.coalesce(pl.col(record_id).cast(pl.String), label) if record_id else label)[:, 0]
    for number, rows in enumerate(unit_chunks(len(units), len(job.variables))):
        checkpoint()
        source = np.full(place[:, rows].shape, np.nan)
        for j, name in sources.items():
            ends = found[name].gather(place[:, rows, j].ravel())
            source[..., j] = ends.cast(pl.Float64).to_numpy().reshape(2, -1)
        table = cell_table(
            units[rows],
            job.notes.variables,
            lower=lower[rows],
            upper=upper[rows],
            n_records=count[rows],
            lower_record=ids.gather(place[0, rows].ravel()),
            upper_record=ids.gather(place[1, rows].ravel()),
            source_lower=source[0],
            source_upper=source[1],
            **{name: values[rows] for name, values in inside.items()},
        )
        part = partition.number * _PARTS_PER_PARTITION + number
        job.draft.write("intervals", _tagged(table, job.notes.all_tags), part)
    return totals


def _records_at(partition: Partition, places: Ints, names: Sequence[str]) -> tuple[pl.DataFrame, Ints]:
    """The distinct records at `places` under a row of NULLs, and each place's row there; 0 for place -1."""
    if 20 * places.size > partition.rows:  # marking is then quicker than sorting
        marked = np.zeros(partition.rows + 1, bool)
        marked[0] = marked[places + 1] = True
        wanted, rows = np.flatnonzero(marked) - 1, np.cumsum(marked)[places + 1] - 1
    else:
        wanted = np.unique(np.append(places, -1))
        rows = np.searchsorted(wanted, places)
    found = []
    for own, piece in partition.placed_pieces(names):
        first, last = np.searchsorted(wanted, [own.start, own.stop])
        found.append(piece[wanted[first:last] - own.start])
    return pl.concat([found[0].clear(1), *found], rechunk=True), rows
