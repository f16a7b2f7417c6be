"""What users' programs rely on, and which way our own imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from tests.surface import PINNED, surface

ROOT = Path(__file__).parents[1]
BASE = {"_ivflow"}
MAY_IMPORT = {
    "ivcore": set(),
    "_ivflow": set(),
    "config": BASE,
    "schemas": BASE,
    "tasks": BASE | {"config", "schemas", "ivcore"},
    "flows": BASE | {"config", "schemas", "ivcore", "tasks"},
    "ivflow": BASE | {"config", "schemas", "ivcore", "tasks", "flows"},
}


def test_the_public_surface_is_the_pinned_one(finished):
    pinned, now = set(PINNED.read_text("utf-8").splitlines()), surface(finished)
    assert sorted(pinned - now) == [], "programs that use these would break"
    assert sorted(now - pinned) == [], "if these are to stay for good, run: python -m tests.surface"


def imported(path):
    """The layer or package behind each import in a file, those inside functions included."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                first, *rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                yield rest[0] if first == "_ivflow" and rest and rest[0] in MAY_IMPORT else first


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    forbidden = MAY_IMPORT.keys() - MAY_IMPORT[layer] - {layer}
    if layer not in ("flows", "ivflow"):
        forbidden |= {"prefect", "distributed"}
    if layer == "ivcore":
        forbidden |= {"duckdb", "pandera", "pydantic"}
    found = {(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imported(path)}
    assert found
    assert [pair for pair in found if pair[1] in forbidden] == []


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"]])
def test_help_loads_no_data_library(empty, arguments):
    done = empty.shell(*arguments, PYTHONPROFILEIMPORTTIME="1")
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.err.splitlines()}
    assert (done.status, "typer" in loaded) == (0, True)
    assert not loaded & {"altair", "duckdb", "numpy", "pandera", "polars", "prefect", "scipy"}


def test_commands_that_only_read_never_load_prefect(finished, tmp_path):
    commands = [["sql", "from outliers"], ["explain", "s00"], ["runs"], ["diff"], ["plan"]]
    program = (
        "import sys; from ivflow._cli.commands import app\n"
        f"for each in {[*commands, ['report', '-o', str(tmp_path / 'report.html')]]}:\n"
        "    app(each, standalone_mode=False)\n"
        "assert 'prefect' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=finished.folder, check=True)
