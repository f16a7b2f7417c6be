import pytest

from _ivflow.config.environment import expanded
from ivflow import InputError


def test_only_a_name_in_braces_is_expanded_and_only_once(monkeypatch):
    monkeypatch.setenv("LAKE", r"a\1${LAKE}")
    assert expanded("$LAKE/${LAKE}/${}/US$.csv", "key") == r"$LAKE/a\1${LAKE}/${}/US$.csv"


def test_an_unset_or_empty_variable_is_an_error(monkeypatch):
    monkeypatch.delenv("LAKE", raising=False)
    with pytest.raises(InputError, match=r"export\.path: the environment variable LAKE is not set"):
        expanded("${LAKE}/out", "export.path")
    monkeypatch.setenv("LAKE", "")
    with pytest.raises(InputError, match="LAKE is empty"):
        expanded("${LAKE}/out", "export.path")


def test_a_folder_that_has_such_a_name_is_meant(tmp_path, monkeypatch):
    (tmp_path / "${LAKE}-old").mkdir()
    monkeypatch.setenv("LAKE", "new")
    assert expanded("${LAKE}-old/${LAKE}*.csv", "key", tmp_path) == "${LAKE}-old/new*.csv"
