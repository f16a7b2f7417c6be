"""The monitors in a folder: which TOML files are configs, and which of those cannot run."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from _ivflow.config.loading import DEFAULT_CONFIG, load_settings, read_document
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, listed

# These are left alone even while they are not valid TOML.
_OTHER_TOOLS = {"pyproject.toml", "prefect.toml", "ruff.toml", "uv.toml", "pixi.toml", "mise.toml"}


@dataclass(frozen=True)
class Monitor:
    """A config file. It has either `settings`, or the `error` that keeps it from running."""

    config: Path
    settings: Settings | None = None
    error: InputError | None = None


def list_monitors(
    folder: Path, notice: Callable[[str], None], overrides: Sequence[str] = ()
) -> list[Monitor]:
    """The monitors in `folder` and below, in the order of their paths, broken ones included.

    `notice` is told of the TOML files that are passed over. Monitors that share a database are broken.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder", "name the folder that holds the config files")
    monitors = []
    for path in sorted(_toml_files(folder, notice)):
        if _is_config(path):
            monitors.append(_load(path, overrides))
        else:
            notice(f"{path} has none of ivflow's keys, so it is not taken for a monitor")
    if not monitors:
        raise InputError(f"there is no config file in {folder}", "write one with `ivflow init FILE`")
    for number, monitor in enumerate(loaded := list(monitors)):
        if monitor.settings and len(sharing := _using(monitor.settings.database_path, loaded)) > 1:
            monitors[number] = replace(monitor, settings=None, error=_shared(sharing, monitor.settings))
    return monitors


def warn_of_shared_database(config: Path, settings: Settings, warn: Callable[[str], None]) -> None:
    """Only the configs in the same folder are looked at."""
    with suppress(OSError):
        beside = [each for each in config.parent.iterdir() if _may_be_config(each.name) and each.is_file()]
        others = [_load(each) for each in beside if not each.samefile(config) and _is_config(each)]
        if sharing := _using(settings.database_path, others):
            error = _shared([config, *sharing], settings)
            warn(f"{error.message}; {error.hint}")


def _toml_files(folder: Path, notice: Callable[[str], None]) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        notice(f"cannot look for monitors in {error.filename}: {error.strerror}")

    for parent, folders, files in os.walk(folder, onerror=unreadable):
        folders[:] = [each for each in folders if _may_hold_configs(Path(parent, each))]
        yield from (Path(parent, each) for each in files if _may_be_config(each))


def _may_hold_configs(folder: Path) -> bool:
    is_installed = folder.name == "node_modules" or os.path.exists(folder / "pyvenv.cfg")  # noqa: PTH110
    return not (folder.name.startswith((".", "_")) or folder.name.endswith(".duckdb.d") or is_installed)


def _may_be_config(name: str) -> bool:
    return name.lower().endswith(".toml") and not name.startswith((".", "_")) and name not in _OTHER_TOOLS


def _is_config(path: Path) -> bool:
    """An empty or unreadable file counts as one, so that a damaged monitor is not passed over."""
    try:
        document = read_document(path)
    except InputError:
        return True
    return path.name == DEFAULT_CONFIG or not document or bool(document.keys() & Settings.model_fields)


def _load(path: Path, overrides: Sequence[str] = ()) -> Monitor:
    try:
        settings = load_settings(path, overrides)
        _ = settings.database_path  # a name such as "~nobody/x" fails only here
    except InputError as error:
        return Monitor(path, error=error)
    except (OSError, RuntimeError, ValueError) as error:
        return Monitor(path, error=InputError(f"{path}: database is not a usable path: {error}"))
    return Monitor(path, settings)


def _using(database: Path, monitors: Iterable[Monitor]) -> list[Path]:
    return [each.config for each in monitors if each.settings and each.settings.database_path == database]


def _shared(configs: Sequence[Path], settings: Settings) -> InputError:
    *first, last = sorted(configs)
    example = next((each.stem for each in (last, *first) if each.name != DEFAULT_CONFIG), "other")
    sharing = f"{listed(first, 20)} and {last} share the database {settings.database_path.name}"
    hint = f'give each its own, with a first line such as database = "{example}.duckdb"'
    return InputError(f"{sharing}, which mixes up their results and alerts", hint)
