"""The product as users get it: installed in a clean environment, away from the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jedi
import pytest

from ivflow._demo import MUSIC

ROOT = Path(__file__).parents[1]
LAYERS = ("config", "schemas", "tasks", "flows")
# The folder that each folder of the checkout is installed in.
PLACES = dict.fromkeys(("ivcore", "ivflow", "_ivflow"), "") | dict.fromkeys(LAYERS, "_ivflow")


def call(*command, cwd=None, env=None):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def uv(*arguments):
    return call(sys.executable, "-m", "uv", *arguments)


def test_duckdb_1_4_reads_every_view_also_after_pruning(done, tmp_path):
    uv("pip", "install", "--python", sys.executable, "--target", tmp_path / "old", "duckdb==1.4.*")
    program = """
import duckdb
assert duckdb.__version__.startswith("1.4.")
db = duckdb.connect("../moved/ivflow.duckdb", read_only=True)
for schema, view in db.sql("SELECT schema_name, view_name FROM duckdb_views() WHERE NOT internal").fetchall():
    db.sql(f"FROM {schema}.{view}").fetchall()
print(db.sql("SELECT unit FROM outliers").fetchone()[0])
"""
    assert call(sys.executable, "-c", program, cwd=tmp_path / "old") == "s00\n"
    assert done.cli("prune").status == 0
    assert call(sys.executable, "-c", program, cwd=tmp_path / "old") == "s00\n"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """An interpreter that has the declared dependencies and nothing else. Tests put ivflow on its path."""
    folder = tmp_path_factory.mktemp("venv")
    uv("venv", "--python", sys.executable, folder)
    python = folder / "bin/python"
    uv("pip", "install", "--python", python, "-c", ROOT / "constraints.txt", "-r", ROOT / "pyproject.toml")
    return python


def install(python, target, *package):
    uv("pip", "install", "--python", python, "--no-deps", "--target", target, *package)
    return target


def files_under(folder):
    return {
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def installed_files(site):
    """Without the installer's own: the script, the metadata and its lock."""
    return {path for path in files_under(site) if not re.match(r"bin/|[^/]*\.dist-info/|\.lock$", str(path))}


def check_demo_beside_a_users_modules(python, site, work, *flags):
    for module in ("config.py", "tasks.py", "schemas.py", "flows/__init__.py"):
        (work / module).parent.mkdir(parents=True, exist_ok=True)
        (work / module).write_text("MINE = True")
    # The user's folder comes first on the path, as it does in their scripts and notebooks.
    env = os.environ | {"PYTHONPATH": f"{work}{os.pathsep}{site}"}
    output = call(site / "bin/ivflow", "demo", *flags, cwd=work, env=env)
    assert all(genre in output for genre in MUSIC.planted)
    program = (
        "import config, ivflow; ivflow.run('ivflow-demo/ivflow.toml', direct=True);"
        "import flows, tasks; print(config.MINE, tasks.MINE, flows.MINE)"
    )
    assert call(python, "-c", program, cwd=work, env=env) == "True True True\n"


def test_a_wheel_has_every_file_and_runs_the_demo_with_the_packages_at_hand(tmp_path):
    site = install(sys.executable, tmp_path / "site", ROOT)
    assert {Path("_ivflow/tasks/report/page.html"), Path("_ivflow/schemas/views.sql")} < installed_files(site)
    check_demo_beside_a_users_modules(sys.executable, site, tmp_path / "work", "--direct")


@pytest.mark.slow
def test_make_demo_sets_up_a_fresh_clone(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    call("git", "clone", ROOT, tmp_path / "clone")
    assert "The alert:\nlisbon is unusual" in call("make", "demo", cwd=tmp_path / "clone")


@pytest.mark.slow
def test_a_wheel_has_every_file_also_if_built_from_the_sdist_and_runs_the_demo(python, tmp_path):
    expected = {
        Path(place, top, path)
        for top, place in PLACES.items()
        for path in files_under(ROOT / top)
        if not (top == "_ivflow" and path.parts[0] in PLACES)
    }
    assert len(expected) > 100
    # Without --wheel, uv builds the sdist, and then the wheel from that.
    for name, flags in {"direct": ["--wheel"], "from_sdist": []}.items():
        uv("build", *flags, "--python", python, "--out-dir", tmp_path / name, ROOT)
        (wheel,) = (tmp_path / name).glob("*.whl")
        site = install(python, tmp_path / name / "site", wheel)
        assert installed_files(site) == expected
    check_demo_beside_a_users_modules(python, site, tmp_path / "work")


@pytest.mark.slow
def test_an_install_from_git_has_every_file_and_runs_the_demo(python, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    site = install(python, tmp_path / "site", f"git+{ROOT.as_uri()}")
    tracked = call("git", "ls-tree", "-r", "--name-only", "HEAD", cwd=ROOT).split()
    expected = {Path(PLACES[top], name) for name in tracked if (top := name.split("/")[0]) in PLACES}
    links = {Path("_ivflow", layer) for layer in LAYERS}
    assert installed_files(site) == expected - links
    check_demo_beside_a_users_modules(python, site, tmp_path / "work", "--direct")


def test_an_editable_install_exposes_ivflow_and_no_private_layer(tmp_path):
    uv("venv", "--python", sys.executable, tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    uv("pip", "install", "--python", python, "--no-deps", "--editable", ROOT)
    found = call(python, "-c", "import ivflow, _ivflow.tasks as t; print(t.__file__)", cwd=tmp_path)
    assert Path(found.strip()).samefile(ROOT / "tasks/__init__.py")
    for name in (*LAYERS, "tests"):
        with pytest.raises(AssertionError, match=f"No module named '{name}'"):
            call(python, "-c", f"import {name}", cwd=tmp_path)


def test_an_editor_follows_an_import_from_flows_into_tasks():
    # With nothing on the path but the checkout, so that no installed copy can answer.
    project = jedi.Project(ROOT, sys_path=[str(ROOT)], smart_sys_path=False)
    script = jedi.Script(path=ROOT / "flows/plan.py", project=project)
    name = next(name for name in script.get_names() if name.name == "Catalog")
    (definition,) = name.goto(follow_imports=True)
    assert definition.type == "class"
    assert definition.module_path.samefile(ROOT / "tasks/store/catalog.py")
