"""Reads the units that earlier runs stored, and picks units' records out of today's or the last run's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.model import last_records

DETAILS = ("slots", "head", "tail")
"""The columns of `units` that are needed only for the few whose records change."""


def is_among(*tables: pl.DataFrame) -> pl.Expr:
    """Whether a row's unit is in one of the tables."""
    return pl.col("unit").is_in(pl.concat(table["unit"] for table in tables).implode())


def ended(context: Context, units: pl.DataFrame) -> pl.DataFrame:
    """A night of a backtest knows nothing of later buckets."""
    end = pl.col("bucket").dt.offset_by(context.settings.source.every)
    return units.filter(end <= context.as_of) if context.as_of else units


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

    @cached_property
    def units(self) -> pl.DataFrame:
        """All of them, with `scored_in` and without the `DETAILS`."""
        names = [name for name in polars_schema("units") if name not in DETAILS]
        return ended(self.context, self.read("units", [*names, "scored_in"]))


@dataclass(frozen=True)
class Selector:
    context: Context
    records: Records
    """Today's. Whatever is picked gets their columns."""
    renamed: Mapping[str, Sequence[str]]
    """The other names that a column has in some files."""

    def among(self, paths: Sequence[Path], units: pl.DataFrame) -> list[Path]:
        """Files with the records of these units."""
        job = partial(_picked, replace(self.records, parts=()), self.renamed, units["unit"])
        return list(filter(None, self.context.engine.map("choosing", job, paths if units.height else [])))

    def present(self, units: pl.DataFrame) -> list[Path]:
        """The same for today's records. `units` has `unit` and `bucket`."""
        parts = self.context.parts_with(self.records, units["bucket"])
        return self.among([part.path for part in parts], units)

    def earlier(self, units: pl.DataFrame) -> list[Path]:
        """The same for the last run's, which are those that it held, or else those of its source."""
        assert self.context.base
        catalog, outputs = self.context.catalog, self.context.base.run.outputs
        held = self.among(catalog.folder.parts(outputs["aggregate"].fingerprint, "held"), units)
        units, last = units.join(units_in(held), "unit", "anti"), last_records(outputs)
        paths = catalog.folder.parts(last.fingerprint, "records")
        return held + self.among(catalog.parts_with(last, paths, units["bucket"]), units)

    def read(self, paths: Sequence[Path]) -> pl.DataFrame:
        return scan(paths).collect() if paths else self.records.schema.to_frame()


def units_in(paths: Iterable[Path]) -> pl.DataFrame:
    """Each `unit` in these files of records, and its `n_records`."""
    found = [scan(path).group_by("_unit").len().collect() for path in paths]
    rows = pl.concat([pl.DataFrame(schema={"_unit": pl.String, "len": pl.UInt32}), *found])
    return rows.group_by(unit="_unit").agg(n_records=pl.sum("len").cast(pl.Int64))


def _picked(
    records: Records, renamed: Mapping[str, Sequence[str]], units: pl.Series, path: Path
) -> Path | None:
    rows, is_wanted = scan(path), pl.col("_unit").is_in(units.implode())
    schema = rows.collect_schema()
    some, every = rows.select(is_wanted.any(), every=is_wanted.all()).collect().row(0)
    if not some or (every and schema == records.schema and not renamed):
        return path if some else None

    def column(name: str, kind: pl.DataType) -> pl.Expr:
        found = (pl.col(each) for each in (name, *renamed.get(name, ())) if each in schema)
        return pl.coalesce(*(each.cast(kind, strict=False) for each in found), pl.lit(None, kind)).alias(name)

    rows = rows.filter(is_wanted).with_columns(column(*each) for each in records.schema.items())
    return records.save(rows.collect().select(map(pl.col, records.schema)))
