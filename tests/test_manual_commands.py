"""Every command in the manual's shell blocks is run by a test.

A page's commands run here, in order and in a finished project, unless the page has a test of its own. A
command that needs a server or a download is listed in `STAND_INS` of `tests/manual.py`.
"""

import re
import shlex

import polars as pl
import pytest
import typer

from ivflow._cli.commands import app
from tests.manual import PAGES, ROOT, SHELLS, STAND_INS, blocks, follow, steps, transcript
from tests.support import Project, readings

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


def test_the_readme_leads_to_an_alert_with_its_segment_a_mark_and_the_report(empty, monkeypatch):
    monkeypatch.delenv("HOOK", raising=False)
    recipe = re.search(r"\ndemo: install\n\t\$\(BIN\)/ivflow (.*)", (ROOT / "Makefile").read_text())[1]
    shown = empty.cli(*recipe.split())
    assert shown.out.endswith("The alert:\n" + blocks("README.md", "text")[0])
    assert "next: open ivflow-shops/report.html" in shown.err
    assert not re.search("warning|skipped", shown.err)
    own = Project(empty.folder / "own")
    records = readings().rename({"site": "station"}).with_columns(pl.col("station").replace("s00", "north"))
    own.write(records, "readings.csv")
    project = demo = Project(empty.folder / "ivflow-shops")
    (demo.folder / "report.html").unlink()
    for command, lines in steps("README.md"):
        if command.startswith("ivflow"):
            project = own if command.startswith("ivflow init") else project
            follow(project, command, lines)
    assert demo.rows("SELECT segment, mark FROM incidents") == [
        ("method = card and device = android", "real")
    ]
    assert (demo.folder / "report.html").exists()
    assert project.value("SELECT unit FROM outliers WHERE rank = 1") == "north"
