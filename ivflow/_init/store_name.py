"""Where a new config keeps its results."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path

from _ivflow.config.encodings import marked_encoding
from _ivflow.config.settings import Settings

_DEFAULT: str = Settings.model_fields["database"].default


def store_name(config: Path, source: str | None = None) -> str | None:
    """The key `database`, or None for its default. `source` is the config's `source.database`.

    It is named after the config, so that two in one folder do not share a history. A config that is
    replaced hands on the history that it has.
    """
    name = f"{config.stem}.duckdb"
    if config.exists() and config.parent.joinpath(Path(former := _former(config)).expanduser()).exists():
        return None if former == name == _DEFAULT else former
    if name == source or config.stem.lower() in ("history", "_store"):  # the names of its schemas
        return f"{config.stem}_results.duckdb"
    return None if name == _DEFAULT else name


def _former(config: Path) -> str:
    """From the one line, since a config is often replaced because the rest of it is broken."""
    content = config.read_bytes()
    text = content.decode(marked_encoding(content) or "utf-8", "replace")
    for line in re.split(r"(?m)^\s*\[", text)[0].splitlines():
        with suppress(tomllib.TOMLDecodeError, KeyError):
            return str(tomllib.loads(line)["database"])
    return _DEFAULT
