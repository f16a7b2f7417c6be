"""The units that the store has from earlier runs, and how today's cells compare with theirs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import polars as pl

from _ivflow.errors import InputError
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.bases import StoredRun

DETAILS = ("slots", "head", "tail")
"""The columns of `units` that are needed only for the few whose records change."""
_PLACE = ("paths", "database", "query")


@dataclass(frozen=True)
class Stored:
    context: Context
    run_id: int | None
    """None if there is nothing to build on."""

    def read(self, table: str, columns: Sequence[str] = (), units: pl.Series | None = None) -> pl.DataFrame:
        schema = polars_schema(table) | {"scored_in": pl.Int32()}
        columns = columns or list(polars_schema(table))
        if not self.run_id or (units is not None and units.is_empty()):
            return pl.DataFrame(schema={name: schema[name] for name in columns})
        return ledger.read(self.context.catalog, self.run_id, table, columns, units)

    def units(self) -> pl.DataFrame:
        """All of them, with `scored_in` and without the `DETAILS`."""
        return self.read(
            "units", [*(name for name in polars_schema("units") if name not in DETAILS), "scored_in"]
        )


def is_same_source(
    context: Context, last: StoredRun, notes: AggregateNotes, source: pl.DataFrame, stored: pl.DataFrame
) -> bool:
    """Whether to build on the `stored` units. Mixing in an unrelated source would spoil both histories."""
    now, then = context.settings.source.model_dump(mode="json"), last.config["source"]
    has_entity = bool(stored["entity"].is_in(source["entity"].unique().implode()).any())
    has_other_entities = then["unit"] == now["unit"] and stored.height > 0 and not has_entity
    has_other_variables = not {*last.notes.variables} & {*notes.variables}
    has_moved = any(now[key] != then[key] for key in _PLACE)
    if has_moved + has_other_entities + has_other_variables < 2:
        is_renamed = context.base and context.base.run.config["source"]["unit"] != now["unit"]
        if not stored.height or (is_renamed and not has_entity):
            context.warn(
                "source.unit, every or timezone has changed, so the history starts from today's records;"
                " the earlier buckets are kept, and return with the earlier settings"
            )
        return has_entity or not is_renamed
    if context.has_overrides:
        return False
    raise InputError(
        f"this is another source than the one whose history {context.settings.database} holds:"
        f" they have no {'variable' if has_other_variables else 'entity'} in common",
        "name another `database` at the top of the config",
    )


def differing(fresh: pl.DataFrame, stored: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """Of the units that are in both: the cells with other values, and the units with other variables."""
    stored = stored.filter(~pl.col("is_hidden"))
    both = fresh.join(stored, ["unit", "tag"], "full", coalesce=True, suffix="_before")
    is_in_both = pl.col("variable").is_not_null() & pl.col("variable_before").is_not_null()
    differs = [pl.col(name).ne_missing(pl.col(f"{name}_before")) for name in ("lower", "upper", "n_records")]
    # The last digits of a mean depend on the order of the records.
    rounding = 1e-9 * (pl.col("lower").abs() + pl.col("upper").abs())
    differs.append((pl.col("mean") - pl.col("mean_before")).abs() > rounding)
    return both.filter(is_in_both & pl.any_horizontal(differs)), both.filter(~is_in_both)["unit"]


def with_meanings(cells: pl.DataFrame, tags: Collection[str]) -> pl.DataFrame:
    """Shows the cells that have one of today's `tags`, and hides those that they take the place of."""
    is_today = pl.col("tag").is_in(list(tags))
    is_hidden = ~is_today & (pl.col("is_hidden") | is_today.any().over("unit", "variable"))
    return cells.with_columns(is_hidden=is_hidden)
