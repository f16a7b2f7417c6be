"""Every command in the manual's shell blocks is run by a test.

A page's commands run here, in order and in a finished project, unless the page has a test of its own. A
command that needs a server or a download is listed in `STAND_INS` of `tests/manual.py`.
"""

import json
import re
import shlex
import socket
import subprocess
import sys
from contextlib import suppress

import polars as pl
import pytest
import typer

from ivflow._cli.commands import app
from tests.manual import PAGES, ROOT, SHELLS, STAND_INS, blocks, follow, steps, transcript
from tests.support import Project, free_port, readings, wait_for

OWN_TESTS = {
    "README.md": "tests/test_manual_commands.py",
    "tutorial.md": "tests/test_tutorial.py",
    "team.md": "tests/ivflow/test_many_monitors.py",
}


@pytest.mark.parametrize("page", [page for page in PAGES if page not in OWN_TESTS and steps(page)])
def test_a_pages_commands_work_in_order(done, page):
    for step in steps(page):
        follow(done, *step)


@pytest.mark.parametrize(("page", "file"), OWN_TESTS.items())
def test_a_page_that_is_left_out_here_is_followed_by_its_own_test(page, file):
    assert f'steps("{page}")' in (ROOT / file).read_text()


@pytest.mark.parametrize("page", PAGES)
def test_no_command_stands_where_no_test_would_see_it(page):
    text = PAGES[page].read_text()
    fenced = re.compile(r"(?ms)^```(\w*)\n(.*?)^```")
    for language, content in fenced.findall(text):
        if language not in SHELLS:
            assert language in ("ini", "json", "python", "sql", "text", "toml", "yaml")
            assert not re.search(r"(?m)^(\$|ivflow [a-z]+( |$))", content)
    assert not re.search(r"\n\n {4}\S|(?m:^ +```)", fenced.sub("", text))  # an indented block


@pytest.mark.parametrize(("start", "test"), STAND_INS.items())
def test_a_command_that_cannot_run_here_has_a_test_that_stands_in(start, test):
    (command,) = [each for page in PAGES for each, _ in transcript(page) if each.startswith(start)]
    file, name = test.split("::")
    assert f"\ndef {name}(" in (ROOT / file).read_text()
    program, subcommand, *arguments = shlex.split(command)
    if program == "ivflow":
        typer.main.get_command(app).commands[subcommand].make_context(subcommand, arguments)


def is_listening(port):
    with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
        return True


def test_the_readme_leads_to_an_alert_with_its_segment_a_mark_and_the_report(empty, monkeypatch):
    port = free_port()
    (receive, _), *rest = [(each.replace("8765", str(port)), shown) for each, shown in steps("README.md")]
    own_data = empty.folder / "own"
    records = readings().rename({"site": "station"}).with_columns(pl.col("station").replace("s00", "north"))
    Project(own_data).write(records, "readings.csv")
    project = empty
    with subprocess.Popen([sys.executable, *shlex.split(receive)[1:]], stdout=subprocess.PIPE) as hook:
        try:
            wait_for(lambda: is_listening(port))
            for command, shown in rest:
                program, argument, *_ = shlex.split(command)
                if program == "export":
                    monkeypatch.setenv(*argument.split("="))
                elif program == "cd":
                    project = demo = Project(project.folder / argument)
                    (demo.folder / "report.html").unlink()
                else:
                    project = Project(own_data) if argument == "init" else project
                    follow(project, command, shown)
        finally:
            hook.terminate()
        alert = json.loads(hook.stdout.read())  # and so there is only one
    assert alert["text"] == " ".join(blocks("README.md", "text")[0].split())
    assert alert["incidents"][0]["variables"][0]["segment"] == "method = card and device = android"
    assert demo.rows("SELECT incident_id, mark FROM marks") == [(alert["incident_id"], "real")]
    assert (demo.folder / "report.html").exists()
    assert project.value("SELECT unit FROM outliers WHERE rank = 1") == "north"
