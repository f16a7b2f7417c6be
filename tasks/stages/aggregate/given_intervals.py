"""The aggregate stage for a source that holds intervals already."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.partitions import Partition
from _ivflow.tasks.records.parts import Records
from _ivflow.tasks.records.syntax import parse
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.sources.pairs import Pair
from _ivflow.tasks.stages.aggregate.variables import Variable, check_count, choose_variables, columns_of
from _ivflow.tasks.store.matrices import cell_table, unit_chunks

_ENDS = ("lower", "upper", "source_lower", "source_upper")


def has_a_row_for_each_unit(layout: Layout, keys: pl.DataFrame) -> bool:
    """Whether most units, or in long form most cells, have one row. If not, the rows are records."""
    return not layout.unit_given or int(keys.is_unique().sum()) * 2 > keys.height


def holds_intervals(context: Context, records: Records) -> bool:
    layout = context.layout
    if context.settings.source.kind or not layout.pairs:
        return context.settings.source.kind == "intervals"
    parts = {max(records.parts, key=lambda part: part.rows), *records.parts[:20]}
    several = pl.concat(records.read(part, _key(layout)).head(20_000) for part in parts)
    if has_a_row_for_each_unit(layout, several):
        return True
    context.warn(
        f"the columns for {listed(layout.pairs)} look like bounds, but units have several rows, so these were"
        ' read as records; source.kind = "records" confirms that'
    )
    return False


def _key(layout: Layout) -> list[str]:
    return ["_unit", layout.variable] if layout.variable else ["_unit"]


def variables_of(context: Context, records: Records) -> list[Variable]:
    layout, configured = context.layout, context.settings.variables
    if context.settings.aggregate.trim != [0, 1]:
        raise InputError("aggregate.trim needs records, and the source holds intervals", "remove the key")
    if layout.counters:
        raise InputError("source.counters needs records, and the source holds intervals", "remove the key")
    for name, text in configured.items():
        if parse(name, text).aggregate:
            raise InputError(
                f"variables.{name}: an aggregate needs records, and the source holds intervals",
                'remove the variable, or set source.kind = "records"',
            )
    names = list(layout.pairs)
    if layout.variable:
        named = Partition.whole(records).read([layout.variable])[layout.variable].drop_nulls()
        names = named.unique(maintain_order=True).cast(pl.String).to_list()
    return choose_variables(configured, names, names)


def cell_tables(context: Context, records: Records, variables: Sequence[Variable]) -> Iterator[pl.DataFrame]:
    """The intervals, some units at a time."""
    layout = context.layout
    paired = [name for pair in layout.pairs.values() for name in (pair.first, pair.second)]
    unused = [name for name in (*layout.measures, *layout.left_out) if name not in paired]
    if not context.settings.variables:
        # A column of intervals with too many bad cells must not pass for a column of something else.
        broken = {name for name, problem in layout.problems.items() if "not an interval" in problem.message}
        layout.require_numbers([name for name in unused if name in layout.measures and name in broken])
        if unused:
            context.warn(f"left out, as they are not intervals: {listed(unused, 20)}")
    frame = Partition.whole(records).read([*_key(layout), "_file", "_row", *paired])
    _check_rows(frame, layout)

    needed = columns_of(variables)
    check_count(len(needed))
    units = frame["_unit"].unique(maintain_order=True)
    lower, upper = {}, {}
    for name in needed:
        rows = frame.filter(frame[layout.variable].cast(pl.String) == name) if layout.variable else frame
        pair = next(iter(layout.pairs.values())) if layout.variable else layout.pairs[name]
        bounds = _bounds(context, rows, name, pair)
        bounds = units.to_frame().join(bounds, on="_unit", how="left", maintain_order="left")
        lower[name], upper[name] = bounds["lower"], bounds["upper"]

    ends = np.stack([_ends(each, pl.DataFrame(lower), pl.DataFrame(upper)) for each in variables], axis=-1)
    names = [variable.name for variable in variables]
    if (missing := np.isnan(ends[0]).sum(axis=0)).any():
        gaps = listed((f"{name} {count:,}" for name, count in zip(names, missing, strict=True) if count), 20)
        context.warn(f"intervals with a missing or non-finite bound among {len(units):,} units: {gaps}")
    for some in unit_chunks(len(units), len(names)):
        yield cell_table(units[some], names, **dict(zip(_ENDS, ends[:, some], strict=True)))


def _bounds(context: Context, rows: pl.DataFrame, name: str, pair: Pair) -> pl.DataFrame:
    context.layout.require_numbers([pair.first, pair.second])
    lower, upper = (rows[column].cast(pl.Float64).fill_nan(None) for column in (pair.first, pair.second))
    if pair.form != "bounds":
        half = upper / 2 if pair.form == "range" else upper
        lower, upper = lower - half, lower + half
    if len(wrong := (lower > upper).arg_true()):
        if not context.settings.aggregate.swap_bounds:
            row = wrong[0]
            raise InputError(
                f'{_place(rows, row)}: unit "{rows["_unit"][row]}" has a lower bound above its upper for'
                f' "{name}" ({lower[row]:g} > {upper[row]:g})',
                "fix the values, or set aggregate.swap_bounds = true",
            )
        context.warn(f'swapped the reversed bounds of "{name}" for {listed(rows["_unit"].gather(wrong))}')
    return pl.DataFrame({"_unit": rows["_unit"], "lower": lower, "upper": upper})


def _ends(variable: Variable, lower: pl.DataFrame, upper: pl.DataFrame) -> np.ndarray:
    """The expression at both bounds, in order, since a decreasing one swaps them; then those bounds."""
    ends = np.full((4, lower.height), np.nan)
    ends[:2] = variable.values(lower), variable.values(upper)
    if variable.transforms_a_column:
        ends[2:] = lower[variable.columns[0]], upper[variable.columns[0]]
    ends = np.where(ends[0] > ends[1], ends[[1, 0, 3, 2]], ends)
    return np.where(np.isfinite(ends[:2]).all(axis=0), ends, np.nan)


def _place(frame: pl.DataFrame, row: int) -> str:
    return f"{frame['_file'][row]}, line {frame['_row'][row]}"


def _check_rows(frame: pl.DataFrame, layout: Layout) -> None:
    if layout.variable and len(nameless := frame[layout.variable].is_null().arg_true()):
        raise InputError(f'{_place(frame, nameless[0])}: the column "{layout.variable}" names no variable')
    keys = frame.select(_key(layout)).to_struct()
    if len(again := (~keys.is_first_distinct()).arg_true()):
        first = (keys.gather([again[0]]) == keys).arg_true()[0]
        raise InputError(
            f'{_place(frame, again[0])}: unit "{frame["_unit"][again[0]]}" has intervals already, at'
            f" {_place(frame, first)}",
            "add a column to source.unit that tells them apart, or in long form set source.variable",
        )
