"""`ivflow init`: from a look at the data to a config."""

import re
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from _ivflow.config import loading, templates
from _ivflow.config.encodings import marked_encoding
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.tasks.sources.matching import matching_files
from ivflow._init import database, trial
from ivflow._init.sample import FetchedSources
from ivflow._init.writing import propose

_DEFAULT_STORE: str = Settings.model_fields["database"].default


def initialise(
    config: Path,
    files: Sequence[str],
    source: dict[str, Any],
    overrides: Sequence[str],
    recipe: str | None,
    holidays: Sequence[str],
    table: str | None,
    *,
    force: bool,
    say: Callable[[str], None],
) -> None:
    """`source` has the [source] keys that flags gave."""
    if not force and config.exists():
        hint = "replace it with --force, or name another file with --config"
        raise InputError(f"{config} exists already", hint)
    config.parent.mkdir(parents=True, exist_ok=True)
    with FetchedSources() as sources:
        excerpt = None
        location = _location(files, config, table, has_query="query" in source)
        store = store_name(config, location.get("database"))
        if recipe:
            if "database" in location:
                raise InputError("--recipe reads files, and not a database")
            if source or overrides or holidays:
                cause = "--recipe cannot be combined with --unit, --time, --every, --holidays or --set"
                raise InputError(cause, "edit the config afterwards")
            text = f"{templates.assignment('database', store)}\n\n" if store else ""
            text += templates.recipe(recipe, location["paths"])
            matching_files(loading.validate(tomllib.loads(text), config))
        else:
            document: dict[str, Any] = {"source": location | source}
            document |= {"database": store} if store else {}
            for override in overrides:
                loading.apply_override(override, document)
            if "database" in document["source"]:
                # This runs the query. Every later step gets the same rows, and needs no password.
                sources.find(database.reading(document, config, table, say))
            text, excerpt = propose(document, config, sources, holidays, say)
        trial.try_out(text, config, sources, excerpt)
    with config.open("w" if force else "x", encoding="utf-8") as file:
        file.write(text)


def _location(files: Sequence[str], config: Path, table: str | None, *, has_query: bool) -> dict[str, Any]:
    """The key that says where the records are."""
    if not (table or has_query or any(map(database.is_database, files))):
        return {"paths": [templates.relative_pattern(file, config) for file in files]}
    if len(files) > 1 or (table and has_query):
        raise InputError("init takes one database, with either --table or --query")
    return {"database": database.from_config_folder(files[0], config)}


def store_name(config: Path, source: str | None = None) -> str | None:
    """The key `database`, or None for its default. `source` is the config's `source.database`.

    It is named after the config, so that two in one folder do not share a history. A config that is
    replaced hands on the history that it has.
    """
    name = f"{config.stem}.duckdb"
    if config.exists() and (config.parent / Path(former := _former_store(config)).expanduser()).exists():
        return None if former == name == _DEFAULT_STORE else former
    if name == source or config.stem.lower() in ("history", "_store"):  # the names of its schemas
        return f"{config.stem}_results.duckdb"
    return None if name == _DEFAULT_STORE else name


def _former_store(config: Path) -> str:
    """From the one line, since a config is often replaced because the rest of it is broken."""
    content = config.read_bytes()
    text = content.decode(marked_encoding(content) or "utf-8", "replace")
    for line in re.split(r"(?m)^\s*\[", text)[0].splitlines():
        with suppress(tomllib.TOMLDecodeError, KeyError):
            return str(tomllib.loads(line)["database"])
    return _DEFAULT_STORE
