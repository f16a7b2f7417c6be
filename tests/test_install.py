"""The product as users get it: installed in a clean environment, away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

from ivflow._demo import PLANTED

ROOT = Path(__file__).parents[1]


def call(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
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


def test_an_install_from_git_has_every_module_and_resource(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    uv(
        "pip",
        "install",
        "--python",
        sys.executable,
        "--no-deps",
        "--target",
        tmp_path,
        f"git+{ROOT.as_uri()}",
    )
    tracked = call("git", "ls-tree", "-r", "--name-only", "HEAD", cwd=ROOT).split()
    places = {"ivcore": "", "ivflow": "", "_ivflow": ""}
    places |= dict.fromkeys(("config", "schemas", "tasks", "flows"), "_ivflow")
    expected = [Path(places[top], name) for name in tracked if (top := name.split("/")[0]) in places]
    assert len(expected) > 100
    assert [path for path in expected if not (tmp_path / path).exists()] == []


def test_the_wheels_demo_runs_beside_a_users_own_config_and_tasks_modules(tmp_path):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, ROOT)
    (package,) = tmp_path.glob("*.whl")
    scripts = tmp_path / "venv/bin"
    uv("venv", "--python", sys.executable, tmp_path / "venv")
    uv("pip", "install", "--python", scripts / "python", "--constraint", ROOT / "constraints.txt", package)

    work = tmp_path / "work"
    for module in ("config.py", "tasks.py", "schemas.py", "flows/__init__.py"):
        (work / module).parent.mkdir(exist_ok=True)
        (work / module).write_text("MINE = True")
    output = call(scripts / "ivflow", "demo", cwd=work)
    assert all(genre in output for genre in PLANTED)
    program = (
        "import config, ivflow; ivflow.run('ivflow-demo/ivflow.toml', overrides=['seed=1'], direct=True);"
        "import flows, tasks; print(config.MINE, tasks.MINE, flows.MINE)"
    )
    assert call(scripts / "python", "-c", program, cwd=work) == "True True True\n"
