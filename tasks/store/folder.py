"""The folder beside the database: finished stages that await publishing, large tables and scratch space.

Whatever appears here under its final name is complete, because it got that name by an atomic rename.
"""

import json
import os
import shutil
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from pydantic import ValidationError

from _ivflow import checksums
from _ivflow.errors import DamageError
from _ivflow.tasks.store.model import Output, Run

MANIFEST = "output.json"


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Folder:
    root: Path

    @classmethod
    def beside(cls, database: Path) -> "Folder":
        return cls(database.with_name(database.name + ".d"))

    @property
    def outputs(self) -> Path:
        return self.root / "outputs"

    @property
    def cache(self) -> Path:
        """What is known about each source file, so that an unchanged one is not read again."""
        return self.root / "sources"

    @property
    def runs(self) -> Path:
        """Notes on the runs that the database does not have yet."""
        return self.root / "runs"

    def prepare(self) -> None:
        """Make the folders, without what a killed run left half done. Needs the run lock."""
        for name in ("outputs", "sources", "runs", "scratch"):
            (self.root / name).mkdir(exist_ok=True)
        self.clear_scratch()
        checksums.forget()

    def scratch(self) -> Path:
        """A new empty folder that lasts until the run ends at the latest."""
        # Not mkdtemp: its mode, 0700, would keep other users from published files.
        folder = self.root / "scratch" / uuid4().hex
        folder.mkdir()
        return folder

    def clear_scratch(self) -> None:
        shutil.rmtree(self.root / "scratch", ignore_errors=True)
        (self.root / "scratch").mkdir(exist_ok=True)

    def discard(self, folder: Path) -> None:
        """Remove a folder such that a kill cannot leave part of it under its name."""
        if folder.exists():
            shutil.rmtree(folder.rename(self.scratch()))

    def forget_sources(self) -> None:
        self.discard(self.cache)
        self.cache.mkdir()

    def write_checked(self, path: Path, text: str) -> None:
        """Replace a small file of JSON all at once. It gets a checksum, which `read_checked` tests."""
        draft = self.root / "scratch" / path.name
        draft.write_text(checksums.wrap(text), "utf-8")
        sync(draft)
        draft.replace(path)

    @staticmethod
    def read_checked(path: Path) -> bytes:
        """Empty, which is not valid JSON, if the file is missing or damaged."""
        try:
            return checksums.read(path)
        except (FileNotFoundError, DamageError):
            return b""

    def commit(self, draft: Path, output: Output) -> None:
        """Make the tables in `draft` the stored output of a stage, all at once."""
        (draft / MANIFEST).write_text(output.model_dump_json(), "utf-8")
        self.keep(draft, self.outputs / output.fingerprint)

    def keep(self, draft: Path, target: Path) -> None:
        """List the files of the folder `draft` with their checksums, flush it, and rename it to `target`."""
        # A linked part is on the disk already.
        parts = [path for path in draft.glob("*/*") if path.stat().st_nlink == 1]
        with ThreadPoolExecutor(1) as aside:
            flushed = aside.map(sync, parts)
            listed = json.dumps(checksums.measured(draft))
            (draft / checksums.LIST).write_text(checksums.wrap(listed), "utf-8")
            list(flushed)
        for path in (*draft.iterdir(), draft):
            sync(path)
        if target.exists():  # a forced rerun, which may be mending damaged files
            target.rename(self.scratch())
        draft.rename(target)
        sync(target.parent)

    def output(self, fingerprint: str) -> Output | None:
        """None if it is not here, or not whole."""
        folder = self.outputs / fingerprint
        try:
            output = Output.model_validate_json((folder / MANIFEST).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None
        return output if checksums.is_whole(folder) else None

    def is_damaged(self, fingerprint: str) -> bool:
        return (self.outputs / fingerprint).exists() and not self.output(fingerprint)

    def listed_folders(self) -> list[Path]:
        """Those that list their files: the outputs, and the groups of converted sources."""
        return sorted([*self.outputs.glob("*/"), *self.cache.glob("*/*/")])

    def find_damage(self) -> list[Path]:
        """Hash every listed file, and remove the folders of those that fail, so that no stage reads them."""
        damaged = {each: checksums.damaged_files(each) for each in self.listed_folders()}
        for folder in filter(damaged.get, damaged):
            self.discard(folder)
        return [path for paths in damaged.values() for path in paths]

    def tidy(self, needed: Collection[str]) -> None:
        """Remove the outputs that are not `needed`, and whatever was found damaged and is not mended."""
        for folder in self.listed_folders():
            is_unused = folder.parent == self.outputs and folder.name not in needed
            if is_unused or ((folder / checksums.SUSPECTS).exists() and not checksums.is_whole(folder)):
                self.discard(folder)
        for path in self.cache.glob("*.json"):
            if not self.read_checked(path):
                path.unlink()

    def parts(self, fingerprint: str, table: str) -> list[Path]:
        """A table's Parquet files, in the order of its rows."""
        return sorted((self.outputs / fingerprint / table).glob("*.parquet"))

    def note(self, run: Run) -> None:
        """Keep a run's progress, so that the next run can record it if this one is killed."""
        self.write_checked(self.runs / f"{run.run_id}.json", run.model_dump_json())

    def note_failure(self, run: Run) -> None:
        """Like `note`, on a disk that may be full. If there is no room for a copy, overwrite the old note."""
        try:
            self.clear_scratch()
            self.note(run)
        except OSError:
            with suppress(OSError):
                text = checksums.wrap(run.model_dump_json())
                (self.runs / f"{run.run_id}.json").write_text(text, "utf-8")

    def noted_runs(self) -> list[Run]:
        runs = []
        for path in self.runs.glob("*.json"):
            with suppress(ValidationError):  # a damaged note must not stop every later run
                runs.append(Run.model_validate_json(self.read_checked(path)))
        return sorted(runs, key=lambda run: run.run_id)

    def forget_runs(self) -> None:
        for path in self.runs.iterdir():
            path.unlink()
