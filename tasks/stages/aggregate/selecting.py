"""Picks some units' records out of today's, or out of those that the last run had."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, scan, write_parquet
from _ivflow.tasks.store.model import last_records


@dataclass(frozen=True)
class Selector:
    context: Context
    records: Records
    """Today's. Whatever is picked gets their columns."""
    renamed: Mapping[str, Sequence[str]]
    """The other names that a column has in some files."""

    def among(self, paths: Sequence[Path], units: pl.Series) -> list[Path]:
        """Files with the records of these units."""
        job = partial(_picked, replace(self.records, parts=()), self.renamed, units)
        return [
            path for path in self.context.engine.map("choosing", job, paths if len(units) else []) if path
        ]

    def present(self, units: pl.DataFrame) -> list[Path]:
        """The same for today's records. `units` has `unit` and `bucket`."""
        return self.among(
            [part.path for part in self.context.parts_with(self.records, units["bucket"])], units["unit"]
        )

    def earlier(self, units: pl.DataFrame) -> list[Path]:
        """The same for the last run's, which are those that it held, or else those of its source."""
        assert self.context.base
        catalog, outputs = self.context.catalog, self.context.base.run.outputs
        held = self.among(catalog.folder.parts(outputs["aggregate"].fingerprint, "held"), units["unit"])
        units = units.join(self.counts(held), "unit", "anti")
        last = last_records(outputs)
        paths = catalog.folder.parts(last.fingerprint, "records")
        return held + self.among(catalog.parts_with(last, paths, units["bucket"]), units["unit"])

    def counts(self, paths: Iterable[Path]) -> pl.DataFrame:
        """Each `unit` in these files, and its `n_records`."""
        found = [scan(path).group_by("_unit").len().collect() for path in paths]
        rows = pl.concat([pl.DataFrame(schema={"_unit": pl.String, "len": pl.UInt32}), *found])
        return rows.group_by(unit="_unit").agg(n_records=pl.sum("len").cast(pl.Int64))

    def read(self, paths: Sequence[Path]) -> pl.DataFrame:
        return scan(paths).collect() if paths else self.records.schema.to_frame()

    def saved(self, rows: pl.DataFrame) -> list[Path]:
        write_parquet(rows, path := self.records.temporary())
        return [path] if rows.height else []


def _picked(
    records: Records, renamed: Mapping[str, Sequence[str]], units: pl.Series, path: Path
) -> Path | None:
    rows, is_wanted = scan(path), pl.col("_unit").is_in(units.implode())
    schema, (some, every) = (
        rows.collect_schema(),
        rows.select(is_wanted.any(), every=is_wanted.all()).collect().row(0),
    )
    if not some or (every and schema == records.schema and not renamed):
        return path if some else None

    def column(name: str, kind: pl.DataType) -> pl.Expr:
        names = [each for each in (name, *renamed.get(name, ())) if each in schema]
        return pl.coalesce(
            *(pl.col(each).cast(kind, strict=False) for each in names), pl.lit(None, kind)
        ).alias(name)

    rows = rows.filter(is_wanted).with_columns(column(*each) for each in records.schema.items())
    write_parquet(rows.collect().select(map(pl.col, records.schema)), copy := records.temporary())
    return copy
