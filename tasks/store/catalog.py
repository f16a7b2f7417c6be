"""What is stored, in the database or in the folder beside it, and how to read it back."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from _ivflow import duck
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output

if TYPE_CHECKING:
    import polars as pl


def record_table(table: str, output_id: int) -> str:
    """The DuckDB table that holds a small record-level table."""
    return f"_store.{table}_{output_id}"


class Catalog:
    """`connection` is None before the first run. It is read-only, unless it is to a copy of the database."""

    def __init__(self, connection: duck.Connection | None, folder: Folder) -> None:
        self.connection = connection
        self.folder = folder
        self.cache: dict[Hashable, Any] = {}
        """What is slow to read, and needed by several stages of a run, by the fingerprints behind it."""

    def rows(self, query: str, *parameters: object, **named: object) -> list[tuple[Any, ...]]:
        return self.connection.execute(query, parameters or named).fetchall() if self.connection else []

    def column(self, query: str, *parameters: object, **named: object) -> list[Any]:
        return [value for (value,) in self.rows(query, *parameters, **named)]

    def scalar(self, query: str, *parameters: object) -> Any:
        return next(iter(self.column(query, *parameters)), None)

    def frame(self, query: str, units: pl.Series | None = None) -> pl.DataFrame:
        """A query's result, or only its rows of some `units`."""
        assert self.connection
        if units is None:
            return duck.frame(self.connection, query)
        self.connection.register("chosen", duck.Stream(units.to_frame("unit")))
        # A stream can be read only once, and has no size by which DuckDB could plan the join.
        self.connection.execute("CREATE OR REPLACE TEMP TABLE chosen_units AS FROM chosen")
        self.connection.unregister("chosen")
        return duck.frame(self.connection, f"{query} WHERE unit IN (FROM chosen_units)")

    def output(self, fingerprint: str) -> Output | None:
        """The output with this fingerprint, if all of it is still there."""
        if found := self.folder.output(fingerprint):
            return found
        if self.folder.is_damaged(fingerprint):
            return None
        manifest = self.scalar(
            "SELECT manifest FROM _store.outputs"
            " WHERE fingerprint = ? AND is_whole AND coalesce(records_in, 'database') = 'database'",
            fingerprint,
        )
        return Output.model_validate_json(manifest) if manifest else None

    def outputs_of(self, run_id: int) -> dict[str, Output]:
        """The outputs of the stages that a stored run finished, in the order in which it ran them."""
        found = self.rows(
            "SELECT o.stage, manifest FROM _store.stage_runs JOIN _store.outputs o USING (fingerprint)"
            " WHERE run_id = ? AND status <> 'failed' ORDER BY position",
            run_id,
        )
        return {stage: Output.model_validate_json(manifest) for stage, manifest in found}

    def id_of(self, output: Output) -> int:
        """Of a published output."""
        query = "SELECT output_id FROM _store.outputs WHERE fingerprint = ?"
        return int(self.scalar(query, output.fingerprint))

    def basis(self, stage: str, run_id: int | None = None) -> dict[str, Any] | None:
        """What the stage's fingerprint hashed in that run, or else when it last had an output."""
        basis = self.scalar(
            "SELECT basis FROM _store.stage_runs WHERE stage = ? AND status IN ('ran', 'reused')"
            " AND run_id = coalesce(?, run_id) ORDER BY run_id DESC LIMIT 1",
            stage,
            run_id,
        )
        return json.loads(basis) if basis else None

    def read(
        self, output: Output, table: str, columns: Sequence[str] = (), units: pl.Series | None = None
    ) -> pl.DataFrame:
        """A unit-level table, or the rows of some of its `units`, in no particular order."""
        import polars as pl

        from _ivflow.tasks.records.parts import scan

        if not (parts := self.folder.parts(output.fingerprint, table)):
            return self.published(output, table, columns, units)
        rows = scan(parts) if units is None else scan(parts).filter(pl.col("unit").is_in(units.implode()))
        return rows.select(columns or pl.all()).collect()

    def published(
        self, output: Output, table: str, columns: Sequence[str] = (), units: pl.Series | None = None
    ) -> pl.DataFrame:
        """Like `read`, but of the rows that the database has."""
        chosen = ", ".join(map(duck.name, columns)) or "* EXCLUDE (output_id)"
        rows = f"(FROM _store.{table} WHERE output_id = {self.id_of(output)})"
        return self.frame(f"SELECT {chosen} FROM {rows}", units)

    def in_folder(self, output: Output, table: str) -> str:
        """SQL that reads a table from the output's folder."""
        return duck.parquet(self.folder.parts(output.fingerprint, table))

    def parts(self, output: Output, table: str) -> list[Path]:
        """A record-level table as Parquet files, which any worker can read."""
        if parts := self.folder.parts(output.fingerprint, table):
            return parts
        path = self.folder.scratch() / "0.parquet"
        self.frame(f"FROM {record_table(table, self.id_of(output))}").write_parquet(path, compression="lz4")
        return [path]

    def parts_with(self, output: Output, paths: Sequence[Path], buckets: pl.Series) -> list[Path]:
        """Those of the output's parts that may hold these buckets. Only `ingest` notes each part's times."""
        if buckets.has_nulls() or not self.folder.parts(output.fingerprint, "parts"):
            return list(paths)
        spans, buckets = self.read(output, "parts").sort("number"), buckets.unique().sort()
        before = buckets.search_sorted(spans["first"], "left")
        through = buckets.search_sorted(spans["last"], "right")
        return list(compress(paths, (before < through) | spans["first"].is_null()))
