"""A run's sources: files, or a snapshot of a query's result or of a frame."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pydantic import TypeAdapter, ValidationError

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.tasks.sources.files import KnownHash, SourceFile, Wanted, hashed
from _ivflow.tasks.sources.matching import matching_files
from _ivflow.tasks.store.folder import Folder

_KNOWN = TypeAdapter(list[KnownHash])


class Sources(ExitStack):
    """Finds the sources. Over repeated calls a query runs once, and only changed files are hashed again."""

    def __init__(self, frame: Any = None) -> None:
        super().__init__()
        self._frame = frame
        self._snapshot: SourceFile | None = None
        self._wanted: Wanted | None = None
        self._known: Mapping[str, KnownHash] | None = None
        self._has_news = False

    def find(self, settings: Settings, wanted: Wanted | None = None) -> list[SourceFile]:
        """A query may leave out the rows that are not `wanted`."""
        if wanted != self._wanted:  # another run has ended since the last call
            self._snapshot, self._wanted = None, wanted
        if self._frame is not None or settings.source.query:
            self._snapshot = self._snapshot or self._take_snapshot(settings)
            return [self._snapshot]
        if not settings.source.paths:
            hint = "name the files, or set source.database and source.query"
            raise InputError("source.paths is required", hint)
        known = self._stored(settings) if self._known is None else self._known
        files = matching_files(settings)
        skip = settings.source.on_bad_file == "skip"
        paths = {name: file for name, file in files.items() if isinstance(file, Path)}
        local = {name: hashed(name, path, known.get(name), skip=skip) for name, path in paths.items()}
        self._known = {name: KnownHash(name, file.sha256, file.stamp) for name, file in local.items()}
        self._has_news |= self._known != known
        return [local[name] if isinstance(file, Path) else file for name, file in files.items()]

    def remember(self, settings: Settings) -> None:
        """Keep the hashes for the next run. Needs the run lock."""
        if self._known and self._has_news:
            folder = Folder.beside(settings.database_path)
            folder.write_checked(_hashes(settings), _KNOWN.dump_json(list(self._known.values())).decode())

    def _stored(self, settings: Settings) -> dict[str, KnownHash]:
        with suppress(OSError, ValidationError):
            return {file.name: file for file in _KNOWN.validate_json(Folder.read_checked(_hashes(settings)))}
        return {}

    def _take_snapshot(self, settings: Settings) -> SourceFile:
        shared = settings.database_path.parent if settings.execution.address else None  # workers must see it
        path = Path(self.enter_context(TemporaryDirectory(prefix="ivflow-", dir=shared))) / "snapshot.parquet"
        if self._frame is None:
            from _ivflow.tasks.sources.databases import snapshot

            return snapshot(settings, path, self._wanted)
        from _ivflow.tasks.sources.frame import write_frame

        write_frame(self._frame, path)
        return hashed("frame", path)


def _hashes(settings: Settings) -> Path:
    return Folder.beside(settings.database_path).cache / "hashes.json"
