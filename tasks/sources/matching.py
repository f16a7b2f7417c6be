"""What `source.paths` names: files, objects, and the current files of Delta tables."""

import glob
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from _ivflow.config.environment import expanded, is_url
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.tasks.lake import delta
from _ivflow.tasks.lake.buckets import Bucket, bucket_and_key
from _ivflow.tasks.lake.globs import SPARK_LOG, holds_data, matches, orphans
from _ivflow.tasks.sources.files import DeferredFile

Found = dict[str, Path | DeferredFile]


def matching_files(settings: Settings) -> Found:
    """The files by name, in order and each once."""
    every: Found = {}
    real, top = _resolver(), str(settings.folder)
    for written in settings.source.paths:
        pattern = expanded(written, "source.paths", settings.folder)
        if not (found := _objects(pattern.rstrip("/")) if is_url(pattern) else _files(settings, pattern)):
            hint = "for a folder, end it with /*" if is_url(pattern) else f"paths start from {top}"
            raise InputError(f'source.paths: no file matches "{written}"', hint)
        every |= found
    names = sorted(every, reverse=True)
    places = {name if is_url(name) else real(os.path.join(top, name)): name for name in names}  # noqa: PTH118
    return {name: every[name] for name in sorted(places.values())}


def _resolver() -> Callable[[str], str]:
    """Like `os.path.realpath`, but it resolves each folder once."""
    of_folder = cache(os.path.realpath)

    def real(path: str) -> str:
        folder, _, name = path.rpartition("/")
        is_link = os.path.islink(path)  # noqa: PTH114
        return os.path.realpath(path) if is_link else f"{of_folder(folder or '/').rstrip('/')}/{name}"

    return real


def _files(settings: Settings, pattern: str) -> Found:
    """Paths are mostly text here: with thousands of files, pathlib would take most of the time."""

    # Names must survive a move of the project: absolute for a file given so outside it, else relative.
    @cache
    def name(path: str) -> str:
        is_outside = given.is_absolute() and not Path(path).is_relative_to(settings.folder)
        return str(Path(path)) if is_outside else os.path.relpath(path, settings.folder)

    given, named = Path(pattern).expanduser(), settings.path(pattern)
    whole, paths = glob.escape(str(named)), [str(named)]
    if not named.exists():
        whole = str(Path(glob.escape(str(settings.folder)), given))
        paths = glob.glob(whole, recursive=True)
    elif named.is_dir() and not (named / delta.LOG).is_dir():
        hint = f'name its files, as in "{Path(pattern, "*.csv")}"'
        raise InputError(f'source.paths: "{pattern}" is a folder', hint)
    ours, real = tuple(f"{settings.database_path}{ending}/" for ending in ("", ".wal", ".d")), _resolver()
    is_file = {path: os.path.isfile(path) for path in paths if holds_data(path, whole)}  # noqa: PTH113
    files = {path for path in is_file if is_file[path] and not f"{real(path)}/".startswith(ours)}
    nearest = {path.rpartition("/")[0] for path in files}
    folders = {Path(path) for path in is_file if not is_file[path]}
    folders.update(each for folder in nearest for each in Path(folder, "file").parents)
    tables = [str(folder) for folder in folders if (folder / delta.LOG).is_dir()]
    for log in (folder / SPARK_LOG for folder in folders if (folder / SPARK_LOG).is_dir()):
        files -= orphans(files, str(log.parent), os.listdir(log), lambda path: Path(path).read_bytes())  # noqa: PTH208
    found: Found = {}
    for path in files:
        if not path.startswith(tuple(f"{table}/" for table in tables)):
            folder, _, last = path.rpartition("/")
            found[f"{name(folder or '/').rstrip('/')}/{last}".removeprefix("./")] = Path(path)
    for table in tables:
        found |= _of_table(table, name(table), whole, None)
    return found


def _objects(pattern: str) -> Found:
    bucket, wanted = bucket_and_key(pattern, "source.paths")
    folder = re.split(r"[*?\[]", wanted)[0].rpartition("/")[0]
    is_deep = "**" in wanted or "/" in wanted.removeprefix(f"{folder}/")
    listed = [] if not wanted or re.search(r"[*?]", wanted) else bucket.exactly(wanted)
    if not listed and glob.has_magic(wanted):
        listed = bucket.objects(folder, deep=is_deep)
    found: Found = {}
    for each in listed:
        name, version = f"{bucket.url}/{each['path']}", each["e_tag"] or each["last_modified"]
        is_folder = not each["size"] and not Path(name).suffix  # consoles make one as an empty object
        if matches(name, pattern) and holds_data(name, pattern) and not is_folder:
            fetch = partial(bucket.download, each["path"], each["e_tag"])
            found[name] = DeferredFile.of(name, each["size"], version, fetch)
    keys = (each["path"].partition(f"/{delta.LOG}/") for each in listed)
    tables = {root for root, log, _ in keys if log}
    if not listed and not glob.has_magic(wanted) and bucket.objects(f"{wanted}/{delta.LOG}", deep=False):
        tables.add(wanted)
    elif any(name.endswith(".parquet") for name in found):
        tables |= _logs_around(bucket, folder, delta.LOG).keys()
    if any("/part-" in name for name in found):
        for root, entries in _logs_around(bucket, folder, SPARK_LOG).items():
            with bucket.faults(root):
                gone = orphans(found, f"{bucket.url}/{root}".rstrip("/"), entries, bucket.read)
            found = {name: file for name, file in found.items() if name not in gone}
    for table in (f"{bucket.url}/{each}".rstrip("/") for each in tables):
        inside = [name for name in found if name.startswith(f"{table}/")]
        if matches(table, pattern) or any(name.endswith(".parquet") for name in inside):
            found = {name: file for name, file in found.items() if not name.startswith(f"{table}/")}
            found |= _of_table(table, table, pattern, bucket)
    return found


def _of_table(root: str, name: str, pattern: str, bucket: Bucket | None) -> Found:
    return {each[0]: DeferredFile.of(*each) for each in delta.current_files(root, name, pattern, bucket)}


def _logs_around(bucket: Bucket, folder: str, log: str) -> dict[str, list[str]]:
    """The nearest folder, from this one up, that has such a `log`, with the names in it."""
    with suppress(InputError):  # the credentials may reach no higher than the glob
        for depth in range(folder.count("/") + bool(folder), -1, -1):
            if found := bucket.objects("/".join([*(above := folder.split("/")[:depth]), log]), deep=False):
                return {"/".join(above): [each["path"].rpartition("/")[2] for each in found]}
    return {}
