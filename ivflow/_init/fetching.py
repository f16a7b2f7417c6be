"""Sources that `init` may read several times."""

from pathlib import Path
from tempfile import TemporaryDirectory

from _ivflow.config.settings import Settings
from _ivflow.tasks.records.engine import in_threads
from _ivflow.tasks.sources.files import DeferredFile, SourceFile, Wanted
from _ivflow.tasks.sources.finder import Sources

_DOWNLOADS = 8  # at a time


class FetchedSources(Sources):
    """All are on this disk. An object is fetched once, however often it is found."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[tuple[str, str], SourceFile] = {}

    def find(self, settings: Settings, wanted: Wanted | None = None) -> list[SourceFile]:
        files = {(file.name, file.sha256): file for file in super().find(settings, wanted)}
        if new := [key for key in files if isinstance(files[key], DeferredFile) and key not in self._copies]:
            folder = Path(self.enter_context(TemporaryDirectory(prefix="ivflow-")))
            for place, copy in in_threads(lambda key: files[key].on_disk(folder), new, _DOWNLOADS):
                self._copies[new[place]] = copy
        return list((files | {key: self._copies[key] for key in files.keys() & self._copies}).values())
