"""The manual's examples work, and it names everything that users can use."""

import re
from pathlib import Path

import pytest

from _ivflow.config.loading import all_keys

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("query", blocks("sql.md", "sql"), ids=lambda query: query[:30])
def test_the_queries_run(finished, query):
    assert finished.sql(query).width > 1


def test_every_config_key_is_described():
    page = (DOCS / "config.md").read_text()
    sections = {"": page} | {part.split("]")[0]: part for part in page.split("## `[")[1:]}
    keys = [key.rpartition(".") for key in all_keys() if key != "variables"]
    assert [key for key in keys if f"`{key[2]}`" not in sections.get(key[0], "")] == []


def test_the_library_examples_run(done, monkeypatch):
    monkeypatch.chdir(done.folder)
    names = {}
    exec("".join(blocks("library.md", "python")), names)
    assert names["found"].outliers[0] == "site 7"
    assert names["result"].outliers["unit"][0] == "s00"
