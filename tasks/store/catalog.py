"""What is stored, in the database or in the folder beside it, and how to read it back."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.store.database import format_version
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output

if TYPE_CHECKING:
    import polars as pl


def record_table(table: str, output_id: int) -> str:
    """The DuckDB table that holds a small record-level table."""
    return f"_store.{table}_{output_id}"


class Catalog:
    """Reads only. `connection` is None before the first run."""

    def __init__(self, connection: duck.Connection | None, folder: Folder) -> None:
        self.connection = connection
        self.folder = folder
        self.remade: set[str] = set()
        """The fingerprints that this run has computed, whose rows in the database are out of date."""

    def rows(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        return self.connection.execute(query, parameters).fetchall() if self.connection else []

    def scalar(self, query: str, *parameters: object) -> Any:
        return duck.scalar(self.connection, query, parameters) if self.connection else None

    def output(self, fingerprint: str) -> Output | None:
        """The output with this fingerprint, if all of it is still there."""
        if found := self.folder.output(fingerprint):
            return found
        if self.folder.is_damaged(fingerprint):
            return None
        manifest = self.scalar(
            "SELECT manifest FROM _store.outputs"
            " WHERE fingerprint = ? AND coalesce(records_in, 'database') = 'database'",
            fingerprint,
        )
        output = Output.model_validate_json(manifest) if manifest else None
        return None if output and self.is_thin(output) else output

    def is_thin(self, output: Output) -> bool:
        """Whether `store.keep_full_runs` has removed all its rows but those of flagged units."""
        if not self.connection or format_version(self.connection) < 2:
            return False
        return bool(self.rows("FROM _store.outputs WHERE fingerprint = ? AND thin", output.fingerprint))

    def require_full(self, run_id: int, what: str) -> None:
        if any(map(self.is_thin, self.outputs_of(run_id).values())):
            raise InputError(
                f"{what}: run {run_id} keeps only its flagged units",
                "name a later run; store.keep_full_runs says how many are kept in full",
            )

    def outputs_of(self, run_id: int) -> dict[str, Output]:
        """A stored run's outputs by stage, in the order in which it ran them."""
        found = self.rows(
            "SELECT o.stage, manifest FROM _store.run_outputs JOIN _store.outputs o USING (output_id)"
            " WHERE run_id = ? ORDER BY position",
            run_id,
        )
        return {stage: Output.model_validate_json(manifest) for stage, manifest in found}

    def model_of(self, run_id: int) -> dict[str, Output]:
        """The outputs of a run that got as far as its cutoffs."""
        outputs = self.outputs_of(run_id)
        if "detect" not in outputs:
            raise InputError(
                f"fit.from_run: run {run_id} has no stored model",
                "`ivflow runs` lists the runs that are kept",
            )
        if "baseline" in outputs:
            self.require_full(run_id, "fit.from_run")
        return outputs

    def last_basis(self, stage: str) -> dict[str, Any] | None:
        """What the stage's fingerprint hashed when it last had an output."""
        basis = self.scalar(
            "SELECT basis FROM _store.stage_runs WHERE stage = ? AND status IN ('ran', 'reused')"
            " ORDER BY run_id DESC LIMIT 1",
            stage,
        )
        return json.loads(basis) if basis else None

    def read(
        self,
        output: Output,
        table: str,
        columns: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
    ) -> pl.DataFrame:
        """A unit-level table, or the rows of some of its `units`, in no particular order."""
        import polars as pl

        from _ivflow.tasks.records.parts import scan

        number = self._id(output, table)
        # The database has only some rows of a thin output, and may have only the newest of `times`.
        is_partial = table == "times" or self.is_thin(output)
        if number is None or (is_partial and self.folder.parts(output.fingerprint, table)):
            rows = scan(self.folder.parts(output.fingerprint, table))
            rows = rows if units is None else rows.filter(pl.col("unit").is_in(units))
            return rows.select(columns or pl.all()).collect()
        assert self.connection
        chosen = ", ".join(map(duck.name, columns)) if columns else "* EXCLUDE (output_id)"
        # With literals in place of parameters, DuckDB can skip the other units' rows without reading them.
        among = "" if units is None else f"AND unit IN ({', '.join(map(duck.text, units))})"
        return duck.frame(
            self.connection, f"SELECT {chosen} FROM _store.{table} WHERE output_id = {number} {among}"
        )

    def parts(self, output: Output, table: str) -> list[Path]:
        """A record-level table as Parquet files, which any worker can read."""
        if parts := self.folder.parts(output.fingerprint, table):
            return parts
        assert self.connection
        path = self.folder.scratch() / "0.parquet"
        stored = duck.frame(self.connection, f"FROM {record_table(table, self._id(output, table) or 0)}")
        stored.write_parquet(path, compression="lz4")
        return [path]

    def _id(self, output: Output, table: str) -> int | None:
        """None until the table is published. An earlier release may have published the output without it."""
        if output.fingerprint in self.remade:
            return None
        output_id: int | None = self.scalar(
            "SELECT output_id FROM _store.outputs WHERE fingerprint = ? AND json_exists(manifest, ?)",
            output.fingerprint,
            f"$.tables.{table}",
        )
        return output_id
