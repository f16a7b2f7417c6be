"""The main views as Parquet, in a folder or a bucket.

A bucket cannot replace several objects at once. So each set of results gets a folder of its own, and a small
manifest, which is replaced last and in one step, says which folder is the current one.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
from filelock import FileLock, Timeout
from obstore.exceptions import BaseError
from obstore.store import LocalStore, ObjectStore
from pydantic import BaseModel, ValidationError

from _ivflow import duck
from _ivflow.config.environment import expanded, is_url
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, IvflowError, TransientError
from _ivflow.fingerprints import fingerprint
from _ivflow.tasks.lake.buckets import bucket_and_key, storage_error
from _ivflow.tasks.store.access import restrict
from _ivflow.tasks.store.folder import Folder, sync
from _ivflow.tasks.store.upgrade import open_upgraded

VIEWS = (
    *("scores", "outliers", "explanations", "units", "variables", "intervals", "baseline", "shapley"),
    *("cells", "segments", "changes", "incidents", "alerts", "marks", "warnings"),
    *("incident_units", "alert_incidents", "measures"),
)
_MANIFEST = "ivflow-export.json"
_FOLDER = re.compile("ivflow-export-[0-9a-f]{16}")
_EARLIER_KEPT = 2  # for readers that have begun with one


class Manifest(BaseModel):
    folder: str
    run_id: int
    exported_at: datetime
    database: str
    run: str | None = None
    """A hash of when that run started. Only the monitor that made it has such a run."""
    place: str | None = None
    """A hash of where the database and its source are, which stays the same if that is made anew."""
    views: list[str]
    earlier: list[str]


def export(settings: Settings) -> None:
    """Export the latest successful run. Files that are there already are not sent again."""
    path = settings.database_path
    lock = FileLock(Folder.beside(path).root / "exporting", timeout=settings.store.wait)
    try:
        with lock, TemporaryDirectory(prefix="ivflow-") as scratch, _destination(settings) as (store, prefix):
            runs = _write_views(path, settings.store.wait, Path(scratch))
            _publish(store, prefix, sorted(Path(scratch).iterdir()), runs, settings)
    except Timeout:
        raise TransientError("another process is still exporting") from None
    except duckdb.Error as error:
        raise IvflowError(duck.reason(error)) from None


@contextmanager
def _destination(settings: Settings) -> Iterator[tuple[ObjectStore, str]]:
    """The store, and what every key in it starts with."""
    place = expanded(settings.export.path or "", "export.path", settings.folder)
    try:
        if is_url(place):
            bucket, key = bucket_and_key(place.rstrip("/"), "export.path")
            yield bucket.store, key and f"{key}/"
        else:
            settings.path(place).mkdir(parents=True, exist_ok=True)
            yield LocalStore(settings.path(place).resolve(), automatic_cleanup=True), ""
    except (BaseError, FileNotFoundError, ValueError) as error:
        told = storage_error(error, place)
        raise (told if is_url(place) else IvflowError(told.message)) from None


def _write_views(path: Path, wait: float, folder: Path) -> dict[int, str]:
    """Gives the successful runs' hashes. One connection sees one run, since a later run replaces the file."""
    with open_upgraded(path, wait) as connection:
        connection.execute(f"SET VARIABLE ivflow_folder = {duck.literal_path(Folder.beside(path).root)}")
        taken = duck.column(connection, "FROM _store.taken")
        for view in VIEWS:
            ours = f"history.latest_{view}" if f"main.{view}" in taken else f"main.{view}"
            target = duck.text(duck.reachable(folder / f"{view}.parquet"))
            connection.execute(f"COPY (FROM {ours}) TO {target} (FORMAT parquet)")
        query = "SELECT run_id, md5(started_at::VARCHAR) FROM _store.runs WHERE status = 'succeeded'"
        return dict(connection.sql(query).fetchall())


def _publish(
    store: ObjectStore, prefix: str, files: list[Path], runs: dict[int, str], settings: Settings
) -> None:
    path, source, last = settings.database_path, settings.source, None
    place = fingerprint([str(path), source.paths, source.database, source.query])[:16]
    with suppress(FileNotFoundError, ValidationError):
        last = Manifest.model_validate_json(bytes(store.get(prefix + _MANIFEST).bytes()))
    if last and not (
        last.run in runs.values() or last.place == place if last.run else last.database == path.name
    ):
        raise InputError(
            f"export.path holds the export of another monitor, whose database is called {last.database}",
            f"give each monitor a path of its own, or delete {_MANIFEST} there",
        )
    folder = f"ivflow-export-{fingerprint([_digest(file) for file in files])[:16]}"
    there = {each["path"]: each["size"] for each in store.list_with_delimiter(prefix + folder)["objects"]}
    if isinstance(store, LocalStore) and store.prefix:
        (store.prefix / folder).mkdir(exist_ok=True)
        restrict(store.prefix / folder, path)
    for file in files:
        if there.get(key := f"{prefix}{folder}/{file.name}") != file.stat().st_size:
            _put(store, key, file, path)
    earlier = [each for each in ([last.folder, *last.earlier] if last else []) if each != folder]
    manifest = Manifest(
        folder=folder,
        run_id=max(runs),
        run=runs[max(runs)],
        place=place,
        exported_at=datetime.now(UTC),
        database=path.name,
        views=[file.stem for file in files],
        earlier=earlier[:_EARLIER_KEPT],
    )
    _put(store, prefix + _MANIFEST, manifest.model_dump_json(indent=2).encode(), path)
    for each in store.list_with_delimiter(prefix)["common_prefixes"]:
        name = each.removeprefix(prefix)
        if _FOLDER.fullmatch(name) and name not in (folder, *manifest.earlier):
            store.delete([old["path"] for old in store.list_with_delimiter(each)["objects"]])


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _put(store: ObjectStore, key: str, content: Path | bytes, database: Path) -> None:
    """An object appears whole or not at all. On a disk it must also outlast a power cut."""
    store.put(key, content)
    if isinstance(store, LocalStore) and store.prefix:
        restrict(store.prefix / key, database)
        sync(store.prefix / key)
        sync((store.prefix / key).parent)
