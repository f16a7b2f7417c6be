"""The aggregate stage for a source that holds intervals already."""

import numpy as np
import polars as pl

from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import cell_table, unit_chunks
from _ivflow.tasks.records.partitions import Partition
from _ivflow.tasks.records.parts import Records, column
from _ivflow.tasks.variables import Variable, choose_variables, describe


def holds_intervals(context: Context, records: Records) -> bool:
    """Unless the config says: paired columns mean intervals if most units have one row."""
    pairs = context.layout["pairs"]
    if context.settings.source.kind or not pairs:
        return context.settings.source.kind == "intervals"
    first = records.read(max(records.parts, key=lambda part: part.rows), ["_unit"])
    if not context.layout["unit_given"] or first["_unit"].is_unique().sum() * 2 > first.height:
        return True
    context.warn(
        f"the columns for {listed(pairs)} look like bounds, but units have several rows, so these were read"
        ' as records; source.kind = "records" confirms that'
    )
    return False


def run(context: Context, records: Records) -> Result:
    pairs: dict[str, list[str]] = context.layout["pairs"]
    paired = [name for pair in pairs.values() for name in pair]
    if context.settings.aggregate.trim != [0, 1]:
        raise InputError("aggregate.trim needs records, and the source holds intervals", "remove the key")
    if not context.settings.variables and (
        single := [n for n in context.layout["measures"] if n not in paired]
    ):
        context.warn(f"left out, as they are not bounds of an interval: {listed(single, 20)}")
    frame = Partition(0, records).read(["_unit", "_file", "_row", *paired])
    _check_units(frame)
    lower, upper = (
        frame.select(
            column(pair[side]).cast(pl.Float64).fill_nan(None).alias(name) for name, pair in pairs.items()
        )
        for side in (0, 1)
    )
    variables = choose_variables(context.settings.variables, list(pairs), list(pairs))
    for name in dict.fromkeys(name for variable in variables for name in variable.columns):
        if not (wrong := (lower[name] > upper[name]).arg_true()).len():
            continue
        if not context.settings.aggregate.swap_bounds:
            row = wrong[0]
            raise InputError(
                f'{_place(frame, row)}: unit "{frame["_unit"][row]}" has a lower bound above its upper for'
                f' "{name}" ({lower[name][row]:g} > {upper[name][row]:g})',
                "fix the values, or set aggregate.swap_bounds = true",
            )
        context.warn(f'swapped the reversed bounds of "{name}" for {listed(frame["_unit"].gather(wrong))}')
    ends = np.stack([_ends(variable, lower, upper) for variable in variables], axis=-1)
    names = [variable.name for variable in variables]
    if (missing := np.isnan(ends[0]).sum(axis=0)).any():
        gaps = listed((f"{name} {count:,}" for name, count in zip(names, missing, strict=True) if count), 20)
        context.warn(f"intervals with a missing or non-finite bound among {frame.height:,} units: {gaps}")
    for number, rows in enumerate(unit_chunks(frame.height, len(names))):
        table = cell_table(frame["_unit"][rows], names, lower=ends[0, rows], upper=ends[1, rows])
        nothing = pl.lit(None, pl.String)
        table = table.with_columns(
            n_records=pl.lit(None, pl.Int64), lower_record=nothing, upper_record=nothing
        )
        context.draft.write("intervals", table, number)
    return Result(frame.height, frame.height, describe(variables, (0, 1)))


def _ends(variable: Variable, lower: pl.DataFrame, upper: pl.DataFrame) -> np.ndarray:
    """The expression at both bounds, in order, since a decreasing one swaps them."""
    ends = np.sort([variable.values(lower), variable.values(upper)], axis=0)
    return np.where(np.isfinite(ends).all(axis=0), ends, np.nan)


def _place(frame: pl.DataFrame, row: int) -> str:
    return f"{frame['_file'][row]}, line {frame['_row'][row]}"


def _check_units(frame: pl.DataFrame) -> None:
    if (again := (~frame["_unit"].is_first_distinct()).arg_true()).len():
        unit = frame["_unit"][again[0]]
        first = (frame["_unit"] == unit).arg_true()[0]
        raise InputError(
            f'{_place(frame, again[0])}: unit "{unit}" has intervals already, at {_place(frame, first)}',
            "add a column to source.unit that tells them apart, or remove repeats under [dedupe]",
        )
