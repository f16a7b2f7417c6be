"""A Delta table as the files that its log lists now. Its folder also has those of earlier versions."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from _ivflow.errors import InputError, listed
from _ivflow.tasks.lake.buckets import Bucket, storage_error
from _ivflow.tasks.lake.globs import matches

if TYPE_CHECKING:
    import polars as pl

TableFile = tuple[str, int, object, Callable[[Path], None]]
"""Its name, size and version, and a function that copies it to a path."""
LOG = "_delta_log"
_UNDERSTOOD = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}


def current_files(root: str, name: str, pattern: str, bucket: Bucket | None) -> Iterator[TableFile]:
    """The files of the table at `root` that match `pattern`; all of them if the table itself does."""
    actions, schema, partition = _read_log(root, name, bucket)
    for action in actions:
        inside = unquote(action["path"])
        if ":/" in inside or inside.startswith("/"):
            raise InputError(f"{name} is a shallow clone of a Delta table, which ivflow cannot read")
        if matches(root, pattern) or matches(f"{root}/{inside}", pattern):
            values = {column: action["partition"][column] for column in partition}
            write = partial(_write, f"{root}/{inside}", bucket, values, schema)
            own, version = f"{name}/{inside}".removeprefix("./"), [action["modification_time"], values]
            yield own, action["size_bytes"], version, write


def _read_log(root: str, name: str, bucket: Bucket | None) -> tuple[list[Any], "pl.Schema", list[str]]:
    """The current files, the table's columns, and the names of those that it is partitioned by."""
    import polars as pl

    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        hint = "install it with: pip install 'ivflow[delta]'"
        raise InputError(f"{name} is a Delta table, which needs the package deltalake", hint) from None
    # Without a region, the library would ask the instance metadata service for one.
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
    options = {"allow_http": "true", "aws_region": region} if root.startswith("s3:") else None
    try:
        table = DeltaTable(root if bucket else Path(root).absolute().as_uri(), storage_options=options)
        metadata, features = table.metadata(), set(table.protocol().reader_features or ())
        refused = sorted(features - _UNDERSTOOD - {"columnMapping", "deletionVectors"})
        if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
            refused.append("column mapping")
        if not refused and "deletionVectors" in features and table.deletion_vectors().read_all().num_rows:
            refused.append("deletion vectors")
        if refused:
            raise InputError(f"{name}: ivflow cannot read a Delta table that has {listed(refused)}")
        actions = pl.DataFrame(table.get_add_actions()).to_dicts()
        return actions, pl.Schema(table.schema()), metadata.partition_columns
    except (DeltaError, OSError) as error:
        cause = InputError(f"cannot read the Delta log of {name}: {str(error).partition(chr(10))[0]}")
        raise (storage_error(error, f"{name}/{LOG}") if bucket else cause) from None


def _write(place: str, bucket: Bucket | None, values: dict[str, Any], schema: "pl.Schema", to: Path) -> None:
    """Copy a file to `to`, with the partition columns, whose values only the log has."""
    import polars as pl

    stored = to.with_suffix(".stored") if values else to
    if bucket:
        bucket.download(place.removeprefix(f"{bucket.url}/"), None, stored)
    elif os.access(place, os.R_OK):
        stored.symlink_to(Path(place).absolute())
    else:
        raise InputError(f"the Delta log lists {place}, which is missing or may not be read")
    if values:
        instants = [column for column, dtype in schema.items() if getattr(dtype, "time_zone", None)]
        unmarked = pl.selectors.datetime(time_zone=None) & pl.selectors.by_name(instants, require_all=False)
        added = [pl.lit(value, schema[column]).alias(column) for column, value in values.items()]
        try:
            rows = pl.scan_parquet(stored, glob=False, hive_partitioning=False)
            rows.with_columns(unmarked.dt.replace_time_zone("UTC")).with_columns(added).sink_parquet(to)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(f"cannot read {place}: {str(error).partition(chr(10))[0]}") from None
        stored.unlink()
