"""Writing config files: TOML literals, and the recipes that ship with the product."""

import glob
import json
import os
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from datetime import date, time
from importlib.resources import files
from pathlib import Path
from string import Template

from _ivflow.config.environment import VARIABLE, is_url
from _ivflow.errors import InputError, suggest

_NO_DATA = (".toml", ".duckdb", ".html", ".md", ".crc")


def literal(value: object) -> str:
    """A value as TOML."""
    if isinstance(value, dict):
        return "{ " + ", ".join(assignment(key, each) for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(literal, value)) + "]"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def assignment(key: str, value: object) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else literal(key)} = {literal(value)}"


def comment(text: str) -> str:
    """Comment lines. No character of `text` can end one."""
    printable = "".join(each if each.isprintable() else " " for each in text)
    return "\n".join(textwrap.wrap(printable, 108, initial_indent="# ", subsequent_indent="# "))


def relative_pattern(source: str, config: Path) -> str:
    """A file or glob from the command line, as `source.paths` in `config` should have it."""
    path = Path(source).expanduser()
    if is_url(source) or (VARIABLE.match(source) and not path.exists()):
        return source
    folder = config.absolute().parent
    if not path.is_absolute() or path.is_relative_to(folder):
        source = os.path.relpath(path, folder)
    if (path / "_delta_log").is_dir():
        return glob.escape(source)
    if path.is_dir():  # Spark and its kin leave markers and checksums beside the data
        files = (each for each in path.rglob("*") if each.is_file() and each.name[0] not in "._")
        files = (each for each in files if not each.parent.name.startswith("ivflow-export-"))
        endings = Counter(each.suffix for each in files if each.suffix not in _NO_DATA)
        for ending, _ in endings.most_common(1):
            return f"{glob.escape(source)}/**/[!_]*{glob.escape(ending)}"
    return glob.escape(source) if path.exists() else source


def recipe(name: str, patterns: Sequence[str]) -> str:
    """The text of a recipe's config, reading `patterns`."""
    recipes = {file.name.removesuffix(".toml"): file for file in (files(__package__) / "recipes").iterdir()}
    if name not in recipes:
        raise InputError(f'there is no recipe "{name}"', suggest(name, recipes, "recipes"))
    return Template(recipes[name].read_text("utf-8")).substitute(paths=literal(patterns))
