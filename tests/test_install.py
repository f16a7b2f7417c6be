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


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_beside_a_users_own_config_and_tasks_modules(tmp_path, origin):
    if origin == "wheel":
        uv("build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    scripts = tmp_path / "venv/bin"
    uv("venv", "--python", sys.executable, tmp_path / "venv")
    uv("pip", "install", "--python", scripts / "python", "--constraint", ROOT / "constraints.txt", package)

    work = tmp_path / "work"
    for module in ("config.py", "tasks.py", "schemas.py", "flows/__init__.py"):
        (work / module).parent.mkdir(exist_ok=True)
        (work / module).write_text("MINE = True")
    output = call(scripts / "ivflow", "demo", *(["--direct"] if origin == "git" else []), cwd=work)
    assert all(genre in output for genre in PLANTED)
    program = (
        "import config, ivflow; ivflow.run('ivflow-demo/ivflow.toml', overrides=['seed=1'], direct=True);"
        "import flows, tasks; print(config.MINE, tasks.MINE, flows.MINE)"
    )
    assert call(scripts / "python", "-c", program, cwd=work) == "True True True\n"
