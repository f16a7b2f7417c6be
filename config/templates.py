"""Writing config files: TOML literals, and the recipes that ship with the product."""

import glob
import json
import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template

from _ivflow.errors import InputError, suggest


def literal(value: str | Sequence[str]) -> str:
    """A string, or a list of them, as TOML."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def relative_pattern(source: str, config: Path) -> str:
    """A file or glob from the command line, as `source.paths` in `config` should have it."""
    path = Path(source).expanduser()
    folder = config.absolute().parent
    if not path.is_absolute() or path.is_relative_to(folder):
        source = os.path.relpath(path, folder)
    return glob.escape(source) if path.exists() else source


def recipe(name: str, patterns: Sequence[str]) -> str:
    """The text of a recipe's config, reading `patterns`."""
    recipes = {file.name.removesuffix(".toml"): file for file in (files(__package__) / "recipes").iterdir()}
    if name not in recipes:
        raise InputError(f'there is no recipe "{name}"', suggest(name, recipes, "recipes"))
    return Template(recipes[name].read_text("utf-8")).substitute(paths=literal(patterns))


def write_config(path: Path, text: str, *, force: bool) -> None:
    try:
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{path} exists already", "replace it with --force, or name another file with --config"
        ) from None
