"""Brings the folder beside a database of format 1, 2 or 3 to format 4. Each step may be repeated."""

import json
import shutil
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from _ivflow import checksums, duck
from _ivflow.errors import DamageError
from _ivflow.tasks.store import sizes
from _ivflow.tasks.store.folder import MANIFEST, Folder
from _ivflow.tasks.store.model import Output, Run

_OF_OTHER_SHAPES = ("times", "parts")


def upgrade_folder(folder: Folder, with_records: Collection[str]) -> None:
    """No earlier output is reused, so only those `with_records` stay."""
    folder.forget_sources()
    for output in folder.outputs.glob("*/"):
        if output.name not in with_records:
            folder.discard(output)
            continue
        with suppress(DamageError, FileNotFoundError, ValueError):  # it stays as it is, and counts as damaged
            _upgrade_output(folder, output)
    for note in (folder.root / "runs").glob("*.json"):
        with suppress(DamageError, ValueError):
            run = Run.model_validate_json(checksums.read(note) or note.read_bytes())
            folder.note(run.model_copy(update={"stages": []}))
    if not (journal := folder.root / "journal").is_symlink():
        for path in journal.glob("[0-9a-f]" * 32 + ".json"):
            path.rename(path.with_stem(f"{path.stem}_{zlib.crc32(path.read_bytes()):08x}"))


def _upgrade_output(folder: Folder, output: Path) -> None:
    """One without checksums gets them if its tables have all their rows."""
    entries = checksums.entries(output)
    if not entries or any(entry.checksum is None for entry in entries.values()):
        tables = Output.model_validate_json((output / MANIFEST).read_bytes()).tables
        if any(_rows(output / name) != rows for name, rows in tables.items()):
            raise DamageError.of(output)
        entries = sizes.measured(output)
    unlisted = (*_OF_OTHER_SHAPES, sizes.SIZES, checksums.SUSPECTS)
    kept = {name: entry for name, entry in entries.items() if not name.startswith(unlisted)}
    folder.write_checked(output / sizes.SIZES, json.dumps(kept))
    for table in (output / name for name in _OF_OTHER_SHAPES):
        if table.is_symlink():
            table.unlink()
        folder.discard(table)


def _rows(table: Path) -> int | None:
    """None if there is no part, or one cannot be opened."""
    return duck.peek(f"SELECT sum(num_rows) FROM parquet_file_metadata({duck.literal_path(table)} || '/*')")


def link_folder(folder: Folder, copy: Folder) -> None:
    """Make a folder that has the same outputs and journal, and can be upgraded without changing those."""
    copy.root.mkdir()
    copy.prepare()
    (copy.root / "journal").symlink_to(folder.root / "journal")
    for path in folder.outputs.glob("*/*"):
        target = copy.outputs / path.relative_to(folder.outputs)
        target.parent.mkdir(exist_ok=True)
        with suppress(OSError):  # a run has just removed it, or this user may not read it
            if path.is_dir():
                target.symlink_to(path)
            else:
                shutil.copyfile(path, target)
