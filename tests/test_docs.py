"""The manual's examples work, and it names everything that users can use."""

import re
import tomllib

import numpy as np
import pytest
import typer

from _ivflow.config.loading import all_keys, validate
from ivflow._cli.commands import app
from tests import stage_picture
from tests.manual import PAGES, ROOT, blocks
from tests.surface import views


def every(language):
    return [pytest.param(block, id=page) for page in PAGES for block in blocks(page, language)]


@pytest.mark.parametrize("query", every("sql"))
def test_the_queries_run(finished, query):
    assert finished.sql(query).width > 1


@pytest.mark.parametrize("text", every("toml"))
def test_the_config_examples_are_valid(text):
    example = tomllib.loads(text)
    settings = validate({"source": {"paths": "x"}} | example, ROOT / "ivflow.toml")
    assert settings.model_fields_set >= set(example) != set()


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_flags_and_links_in_the_text_exist(page):
    text, known = PAGES[page].read_text(), typer.main.get_command(app).commands
    for name, rest in re.findall(r"(?:`|\$ |/)ivflow ([a-z]+)([^`\n]*)", text):
        flags = {"--help", *(flag for each in known[name].params for flag in each.opts)}
        assert set(re.findall(r"(?<=[ \[])--?[a-z][a-z-]*", rest)) <= flags
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_picture_of_the_stages_is_the_graph():
    assert stage_picture.PATH.read_text() == stage_picture.picture(), "run: python -m tests.stage_picture"


def table_rows(text):
    """For each name in backticks in the first column of the text's tables, the other cells of its row."""
    rows = (line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| `"))
    return {name: others for first, *others in rows for name in re.findall(r"`(.+?)`", first)}


def test_every_config_key_is_described():
    top, *parts = PAGES["config.md"].read_text().split("## `[")
    sections = {"": top} | {f"{part.split(']')[0]}.": part for part in parts}
    described = {prefix + key for prefix, text in sections.items() for key in table_rows(text)}
    assert set(all_keys()) - described == {"variables"}  # its keys are the user's own names


def test_every_view_and_column_is_listed(finished):
    rows = table_rows(PAGES["sql.md"].read_text().split("\n## ")[0])

    def listed(view):
        for entry in rows[view][-1].split(", "):
            entry = entry.removeprefix("then ").partition(" (")[0]
            other_view = re.fullmatch(r"as `(\w+)`", entry)
            yield from listed(other_view[1]) if other_view else [entry]

    documented = {f"main.{view} {column}" for view in rows for column in listed(view) if " " not in column}
    assert documented == {" ".join(line.split()[:2]) for line in views(finished) if line.startswith("main.")}


def run_examples(page, project, monkeypatch):
    monkeypatch.chdir(project.folder)
    names = {}
    exec("".join(blocks(page, "python")), names)
    return names


def test_the_library_examples_run(done, monkeypatch):
    names = run_examples("library.md", done, monkeypatch)
    assert names["found"].outliers[0] == "site 7"
    assert names["result"].outliers["unit"][0] == "s00"
    assert (done.folder / "distances.png").read_bytes().startswith(b"\x89PNG")
    assert "site 7" in (done.folder / "site-7.svg").read_text()


def test_both_cars_examples_flag_the_papers_five(empty, shared, monkeypatch):
    five = {
        "MercedesClasseS": 25.19,
        "Ferrari": 24.44,
        "Porsche": 22.53,
        "MercedesSL": 22.25,
        "HondaNSK": 17.69,
    }
    empty.write((shared / "data/cars.csv").read_bytes(), "cars.csv").configure(*blocks("aida.md", "toml"))
    assert dict(empty.run().outliers.select("unit", "distance2").rows()) == pytest.approx(five, abs=0.005)
    found = run_examples("aida.md", empty, monkeypatch)["found"]
    assert found.outliers == list(five)
    assert np.sort(found.distance2)[::-1][:5] == pytest.approx(list(five.values()), abs=0.005)


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_modules_that_a_page_names_exist(page):
    folders = ("_ivflow", "config", "flows", "ivcore", "ivflow", "schemas", "tasks", "tests")
    modules = [f"/{path.relative_to(ROOT)}" for each in folders for path in (ROOT / each).rglob("*.py")]
    named = set(re.findall(r"`([a-z_/]+\.py)`", (ROOT / page).read_text())) - {"config.py", "tasks.py"}
    assert len(named) > 5
    assert [name for name in named if not any(each.endswith(f"/{name}") for each in modules)] == []
