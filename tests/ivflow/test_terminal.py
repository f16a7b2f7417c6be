"""Control characters in users' text do not reach a terminal, and a log keeps the order of what is printed."""

import json
import os
import subprocess
import sys

import pytest

from ivflow._cli.terminal import print_rows, print_traceback

LABEL = "a\x1b[2J\x9b\u202eb"


def printed(capsys, monkeypatch, output, is_terminal):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    print_rows([LABEL, "n"], iter([(LABEL, None)]), output)
    return capsys.readouterr().out


def test_csv_is_escaped_for_a_terminal_and_exact_in_a_pipe(capsys, monkeypatch):
    shown = r"a\x1b[2J\x9b\u202eb"
    assert printed(capsys, monkeypatch, "csv", True) == f"{shown},n\n{shown},\n"
    assert printed(capsys, monkeypatch, "csv", False) == f"{LABEL},n\n{LABEL},\n"


@pytest.mark.parametrize("is_terminal", [True, False])
def test_json_is_escaped_and_keeps_its_value(capsys, monkeypatch, is_terminal):
    text = printed(capsys, monkeypatch, "json", is_terminal)
    assert text.replace("\n", "").isprintable()
    assert json.loads(text) == [{LABEL: LABEL, "n": None}]


def test_a_traceback_is_escaped(capsys):
    print_traceback(ValueError, ValueError(LABEL), None)
    assert capsys.readouterr().err == "ValueError: a\\x1b[2J\\x9b\\u202eb\n"


def test_a_log_of_both_streams_keeps_their_order():
    script = (
        "from ivflow._cli.terminal import note, print_table, say\n"
        "print_table(['header'], [['row']]); note('first'); say('result'); note('second')"
    )
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    log = subprocess.check_output([sys.executable, "-c", script], stderr=subprocess.STDOUT, env=buffered)
    assert log.split() == [b"header", b"row", b"first", b"result", b"second"]
