"""Works out the intervals of some records, a partition at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import checkpoint, in_threads
from _ivflow.tasks.records.partitions import Partition, by_unit
from _ivflow.tasks.records.parts import Records
from _ivflow.tasks.stages.aggregate import numbers
from _ivflow.tasks.stages.aggregate.counters import with_summands
from _ivflow.tasks.stages.aggregate.profiles import Codes, Watched, profiles_of
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.matrices import cell_table, unit_chunks
from ivcore._intervals.aggregation import Bounds, Groups, Trim, bounds_of_pieces, streamed_bounds

_PARTS_PER_PARTITION = 100_000
_FEWEST_TO_JUMP = 4
_INSIDE = ("mean", "second_lowest", "second_highest")


@dataclass(frozen=True)
class _Job:
    draft: Draft
    variables: Sequence[Variable]
    trim: Trim
    record_id: str | None
    threads: int
    """For the variables of one partition."""
    budget: int
    tags: Sequence[str]
    watched: Watched
    is_timed: bool

    @property
    def origin(self) -> list[str]:
        return ["_file", "_row", *filter(None, [self.record_id])]


@dataclass(frozen=True)
class Totals:
    """What adds up over partitions."""

    units: int
    values: NDArray[np.int64]
    latent_counts: NDArray[np.int64]

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.units + other.units, self.values + other.values, self.latent_counts + other.latent_counts
        )


def write_intervals(
    context: Context,
    draft: Draft,
    records: Records,
    variables: Sequence[Variable],
    tags: Sequence[str],
    watched: Watched,
) -> Totals:
    engine, record_id = context.engine, context.layout.record_id
    variables = [with_summands(each, context.layout.counters) for each in variables]
    used = [*(name for variable in variables for name in variable.columns), *watched.columns]
    is_timed = context.settings.judges_columns and TIME in records.schema
    partitions = by_unit(
        records, ["_file", "_row", *filter(None, [record_id, TIME * is_timed]), *used], engine
    )
    lower, upper = context.settings.aggregate.trim
    threads = engine.threads_for_each(partitions)
    job = _Job(draft, variables, (lower, upper), record_id, threads, engine.budget, tags, watched, is_timed)
    totals = engine.map("bounds", partial(_aggregate, job), partitions)
    return sum(totals[1:], totals[0])


def tagged(cells: pl.DataFrame, tags: Sequence[str]) -> pl.DataFrame:
    """Each unit of `cells` has a row for each tag's variable, in order."""
    return cells.with_columns(
        tag=pl.Series(tags).gather(np.arange(cells.height) % len(tags)), is_hidden=False
    )


def _bounds(job: _Job, partition: Partition) -> tuple[pl.Series, list[Bounds], NDArray[np.float64]]:
    """A variable at a time, and for a giant unit a piece at a time. Last come the cells' largest jumps."""
    partition = partition.held(
        ["_unit", *(name for each in job.variables for name in each.columns)], job.budget
    )
    if partition.giant is None:
        units, codes = partition.coded_units()
        groups = Groups(codes, len(units))
    else:
        units, codes = pl.Series([partition.giant]), None

    jumps = np.full((len(units), len(job.variables)), np.nan)
    order = None if codes is None or not job.is_timed else _in_time(partition, codes)

    def of(variable: Variable) -> Bounds:
        def pieces() -> Iterator[NDArray[np.float64]]:
            return map(variable.values, partition.pieces(variable.columns))

        if partition.giant is not None:
            return streamed_bounds(pieces, job.trim, inside=True)
        if order is None:
            return bounds_of_pieces(pieces(), groups, job.trim, inside=True)
        values = np.concatenate(list(pieces()))
        jumps[:, job.variables.index(variable)] = _largest_jumps(values[order[0]], order[1])
        return bounds_of_pieces([values], groups, job.trim, inside=True)

    spans = [each for each in job.variables if not each.is_aggregate]
    found = {spans[place].name: bounds for place, bounds in in_threads(of, spans, job.threads)}
    aggregates = [each for each in job.variables if each.is_aggregate]
    for each, bounds in zip(aggregates, numbers.bounds_of(aggregates, partition, job.budget), strict=True):
        found[each.name] = bounds
    if job.watched.measures:
        plain = (each for each in spans if each.expression.is_column and job.trim != (0, 1))
        trimmed = {each.columns[0]: found[each.name] for each in plain}
        profiles = profiles_of(job.watched, partition, units, codes, trimmed, job.threads)
        job.draft.write("profiles", profiles, partition.number)
    return units, [found[each.name] for each in job.variables], jumps


def _in_time(partition: Partition, codes: Codes) -> tuple[NDArray[np.uint32], NDArray[np.int64]] | None:
    """The records by unit and time, and where each unit starts. None if each has too few to jump."""
    counts = np.bincount(codes)
    if counts.max(initial=0) < _FEWEST_TO_JUMP:
        return None
    rows = partition.read([TIME]).with_columns(code=codes)
    order = rows.select(pl.arg_sort_by("code", TIME, maintain_order=True)).to_series().to_numpy()
    return order, np.cumsum(counts) - counts


def _largest_jumps(values: NDArray[np.float64], starts: NDArray[np.int64]) -> NDArray[np.float64]:
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values, prepend=np.nan))
    steps[starts] = np.nan
    largest = np.fmax.reduceat(steps, starts)
    return np.where(np.isfinite(largest), largest, np.nan)


def _aggregate(job: _Job, partition: Partition) -> Totals:
    units, bounds, jumps = _bounds(job, partition)

    def stacked(field: str) -> NDArray[Any]:
        return np.column_stack([getattr(each, field) for each in bounds])

    lower, upper, count = stacked("lower"), stacked("upper"), stacked("count")
    behind = np.stack([stacked("lower_index"), stacked("upper_index")])
    totals = Totals(len(units), count.sum(axis=0), np.stack([each.latent_counts for each in bounds]))
    inside = {name: stacked(name) for name in _INSIDE} | {"largest_jump": jumps}
    bounds.clear()
    sources = {
        j: variable.columns[0]
        for j, variable in enumerate(job.variables)
        if variable.transforms_a_column and partition.records.schema[variable.columns[0]].is_numeric()
    }
    found, place = _records_at(partition, behind, [*job.origin, *sources.values()])
    label = pl.format("{}:{}", "_file", "_row")
    ids = found.select(
        pl.coalesce(pl.col(job.record_id).cast(pl.String), label) if job.record_id else label
    ).to_series()
    for number, rows in enumerate(unit_chunks(len(units), len(job.variables))):
        checkpoint()
        source = np.full(place[:, rows].shape, np.nan)
        for j, name in sources.items():
            source[..., j] = (
                found[name].gather(place[:, rows, j].ravel()).cast(pl.Float64).to_numpy().reshape(2, -1)
            )
        table = cell_table(
            units[rows],
            [variable.name for variable in job.variables],
            lower=lower[rows],
            upper=upper[rows],
            n_records=count[rows],
            lower_record=ids.gather(place[0, rows].ravel()),
            upper_record=ids.gather(place[1, rows].ravel()),
            source_lower=source[0],
            source_upper=source[1],
            **{name: values[rows] for name, values in inside.items()},
        )
        job.draft.write(
            "intervals", tagged(table, job.tags), partition.number * _PARTS_PER_PARTITION + number
        )
    return totals


def _records_at(
    partition: Partition, places: NDArray[np.int64], names: Sequence[str]
) -> tuple[pl.DataFrame, NDArray[np.int64]]:
    """The distinct records at `places` under a row of NULLs, and each place's row there; 0 for place -1."""
    if 20 * places.size > partition.rows:  # marking is then quicker than sorting
        marked = np.zeros(partition.rows + 1, bool)
        marked[0] = marked[places + 1] = True
        wanted, rows = np.flatnonzero(marked) - 1, np.cumsum(marked)[places + 1] - 1
    else:
        wanted = np.unique(np.append(places, -1))
        rows = np.searchsorted(wanted, places)
    found, start = [], 0
    for piece in partition.pieces(names):
        first, last = np.searchsorted(wanted, [start, start + piece.height])
        found.append(piece[wanted[first:last] - start])
        start += piece.height
    return pl.concat([found[0].clear(1), *found], rechunk=True), rows
