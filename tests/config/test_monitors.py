"""Which files in a folder are monitors, and what each is called."""

import pytest

from _ivflow.config.loading import load_settings
from _ivflow.config.monitors import list_monitors
from _ivflow.errors import InputError
from tests.support import BASIC


def listed(project, *overrides):
    notices = []
    monitors = list_monitors(project.folder, notices.append, overrides)
    errors = {str(each.config.relative_to(project.folder)): each.error for each in monitors}
    return errors, notices


def test_damaged_configs_are_monitors_and_other_tools_files_are_not(empty):
    good = ["ivflow.toml", "eu/shop/orders.toml"]
    hidden = ["_draft.toml", ".git/a.toml", "_old/a.toml", "env/lib/a.toml", "ivflow.duckdb.d/a.toml"]
    for name in good + hidden:
        empty.write(BASIC, name)
    empty.write("", "env/pyvenv.cfg").write("[project", "pyproject.toml").write("[package]", "Cargo.toml")
    empty.write("[source", "cut.toml").write("seed = 1\n[sorce]", "typo.toml")
    (empty.folder / "link.toml").symlink_to("nowhere")
    errors, notices = listed(empty)
    assert {name: bool(error) for name, error in errors.items()} == {
        **dict.fromkeys(good, False),
        **dict.fromkeys(["cut.toml", "typo.toml", "link.toml"], True),
    }
    assert ["Cargo.toml has none of ivflow's keys" in each for each in notices] == [True]


def test_configs_that_share_a_database_are_refused_wherever_they_are(empty):
    empty.configure().write('database = "../ivflow.duckdb"\n' + BASIC, "sub/orders.toml")
    errors, _ = listed(empty.write('database = "own.duckdb"\n' + BASIC, "own.toml"))
    assert errors["own.toml"] is None
    for name in ("ivflow.toml", "sub/orders.toml"):
        assert f"{empty.config} and {empty.folder}/sub/orders.toml share" in errors[name].message
        assert 'database = "orders.duckdb"' in errors[name].hint
    assert listed(empty, "database=same.duckdb")[0]["own.toml"]


def test_a_folder_without_monitors_is_an_error(empty):
    with pytest.raises(InputError, match="there is no config file in"):
        listed(empty.write("[project]", "pyproject.toml"))


@pytest.mark.parametrize(
    ("file", "name", "report"),
    [("ivflow.toml", "project", "report.html"), ("orders.toml", "project/orders", "report.html")],
)
def test_a_monitors_name_and_report(empty, file, name, report):
    settings = load_settings(empty.write(BASIC, file).folder / file)
    assert (settings.name, settings.report_path) == (name, empty.folder / report)
