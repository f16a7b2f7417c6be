"""The public surface, a line for each fact. `python -m tests.surface` rewrites `surface.txt`."""

import dataclasses
import inspect
import json
import pkgutil
import tempfile
from importlib import import_module
from pathlib import Path
from typing import get_args

import typer

from _ivflow.config.loading import all_keys, validate
from _ivflow.config.settings import Quality
from _ivflow.flows.graph import NAMES
from ivcore import IMCD, IntervalData
from ivflow._cli.commands import FailOn, Format, app
from tests.support import Project, readings

PINNED = Path(__file__).with_suffix(".txt")
MODULES = ["ivcore", "ivcore.families", "ivcore.plots", "ivflow", "ivflow.prefect_flow"]


def _parameters(name, function):
    """A line each, so that a new optional parameter leaves the other lines as they are."""
    yield name
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters):
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({'keyword' if each.kind is each.KEYWORD_ONLY else place}: {each.name}{default})"


def _class(name, kind):
    if issubclass(kind, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-2])
        return
    yield from _parameters(name, kind)
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*dir(kind), *fields}:
        if member == "__call__" or not member.startswith("_"):
            value = getattr(kind, member, None)
            yield from _parameters(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]


def python():
    for module in map(import_module, MODULES):
        inside = pkgutil.iter_modules(getattr(module, "__path__", []))
        yield from (f"{module.__name__}.{each.name}" for each in inside if not each.name.startswith("_"))
        for member in module.__all__:
            name, value = f"{module.__name__}.{member}", getattr(module, member)
            if inspect.isclass(value):
                yield from _class(name, value)
            elif callable(value):
                yield from _parameters(name, getattr(value, "fn", value))
    data = IntervalData.from_records(readings(), "site")
    model = IMCD().fit(data)
    yield from (f"ivcore.IMCD.{name}" for name in vars(model) if not name.startswith("_"))
    for result in (
        data,
        model.estimate_,
        model.detect(data),
        model.explain(data),
        model.explain(data).cells(),
    ):
        yield from (f"ivcore.{type(result).__name__} has the column {name}" for name in result.to_dict())


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        for each in command.params:
            spellings = each.opts if each.param_type_name == "option" else [each.name.upper()]
            yield from (" ".join(f"ivflow {name} {spelling}".split()) for spelling in spellings)
    yield from (f"--fail-on {each}" for each in FailOn)
    yield from (f"--format {each}" for each in get_args(Format))
    yield from (f"stage {name}" for name in NAMES)


def config():
    least = {"source": {"paths": "x"}, "schedule": {"interval": "1d"}}
    least |= {"dedupe": {"key": "x"}, "assign": {"columns": "x"}, "baseline": {}, "alerts": {}}
    least |= {"segments": {"columns": "x"}}
    values = validate(least, Path("ivflow.toml")).model_dump(mode="json")
    values["quality"] = Quality().model_dump(mode="json")  # a time column would change other defaults
    for key in all_keys():
        section, _, name = key.rpartition(".")
        given = name in least.get(section, ())
        yield key if given else f"{key} = {json.dumps((values[section] if section else values)[name])}"


def views(finished):
    columns = finished.rows(
        "SELECT schema_name, table_name, column_name, data_type FROM duckdb_columns()"
        " WHERE NOT internal AND schema_name <> '_store' AND comment <> 'A column of the source.'"
    )
    return (f"{schema}.{view} {column} {kind}" for schema, view, column, kind in columns)


def surface(finished):
    kinds = {"python": python(), "command": commands(), "config": config(), "sql": views(finished)}
    return {f"{kind}: {line}" for kind, lines in kinds.items() for line in lines}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder)).configure().write(readings())
        project.run()
        PINNED.write_text("".join(f"{line}\n" for line in sorted(surface(project))), "utf-8")
