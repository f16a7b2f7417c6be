"""The README and the manual, as tests read them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
SHELLS = ("sh", "console", "crontab")
# The start of each command that needs a download or a server, and the test that runs its like.
STAND_INS = {
    "make demo": "tests/test_install.py::test_make_demo_sets_up_a_fresh_clone",
    "ivflow init mysql://": (
        "tests/tasks/sources/test_databases.py::test_init_then_run_scores_as_a_file_does_and_keeps_no_password"
    ),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def transcript(page):
    """Each command in the page's shell blocks, with the lines that it is shown to print."""
    for language, block in re.findall(rf"(?s)```({'|'.join(SHELLS)})\n(.*?)```", PAGES[page].read_text()):
        if language == "console":
            for step in re.split(r"(?m)^\$ ", block)[1:]:
                command, *shown = step.splitlines()
                yield command, [line for line in shown if line != "..."]
        elif language == "crontab":  # without the times, the folder and what becomes of the output
            yield re.fullmatch(r"(\S+ +){5}cd \S+ && .venv/bin/([^>]*) >.*\n", block)[2], []
        else:  # a command goes on to the next line inside single quotes
            yield from ((command, []) for command in re.findall(r"(?:'[^']*'|[^'\n])+", block))


def steps(page):
    """Those of the page's commands that a test can run as they stand."""
    return [step for step in transcript(page) if not step[0].startswith(tuple(STAND_INS))]


def follow(project, command, shown=()):
    """Runs ivflow in this process, and without Prefect's temporary server, which other tests start."""
    printed = ""
    for part in command.split(" && "):
        program, *arguments = shlex.split(part, comments=True)
        if program == "ivflow":
            done = project.cli(*arguments, *["--direct"] * (arguments == ["run"]))
            assert done.status == 0, done.err
            printed += done.err + done.out
        else:
            line = re.sub("^python ", f"{shlex.quote(sys.executable)} ", part)
            printed += subprocess.check_output(line, shell=True, cwd=project.folder, text=True)
    assert [line for line in shown if line not in printed.splitlines()] == [], printed
