"""Starting a Prefect server of our own, and checking a configured one."""

import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings

from _ivflow.flows.server import _comes_up, own_database, warn_of_old_server
from tests.flows.on_prefect.servers import http_server
from tests.support import wait_for


@pytest.mark.parametrize(
    ("version", "too_old"),
    [("2.20.16", True), ("3.6.9", True), ("3.6.13", True), ("3.6.14", False), ("3.10.0.dev2", False)],
)
def test_a_server_that_would_lose_our_tasks_gets_a_warning(version, too_old):
    warnings = []
    with http_server(version) as (address, _), temporary_settings({PREFECT_API_URL: f"{address}/api"}):
        warn_of_old_server(warnings.append)
    expected = (
        f"the Prefect server has version {version}, and will lose this run's tasks and events;"
        " upgrade it to 3.6.14 or later"
    )
    assert warnings == [expected] * too_old


def test_a_new_version_of_prefect_starts_from_a_copy_of_the_latest_earlier_history(tmp_path):
    def used_by(version):
        with closing(sqlite3.connect(own_database(tmp_path, version))) as database, database:
            database.execute("CREATE TABLE IF NOT EXISTS versions (version)")
            database.execute("INSERT INTO versions VALUES (?)", [version])
            return [each for (each,) in database.execute("SELECT * FROM versions")]

    assert used_by("3.9.8") == ["3.9.8"]
    assert used_by("3.7.0") == ["3.7.0"]
    assert used_by("3.10.0") == ["3.9.8", "3.10.0"]
    assert used_by("3.9.8") == ["3.9.8", "3.9.8"]


def test_another_server_that_took_the_port_first_is_not_taken_for_ours():
    with http_server({"name": "theirs"}) as (address, _), subprocess.Popen(["sleep", "1"]) as ours:
        assert _comes_up(ours, address, "theirs", "a:b")
        assert not _comes_up(ours, address, "ours", "a:b")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.sampled(1)
def test_a_run_that_ends_while_its_server_starts_leaves_no_process(project, number):
    with subprocess.Popen([sys.executable, "-P", "-m", "ivflow", "run"], cwd=project.folder) as run:
        wait_for(lambda: len(project.processes()) > 1)
        run.send_signal(number)
    assert run.returncode == (130 if number == signal.SIGINT else -number)
    wait_for(lambda: not project.processes())


def test_a_server_that_is_down_is_a_short_error(project):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = project.shell("run", PREFECT_API_URL=f"http://127.0.0.1:{deaf.getsockname()[1]}/api")
    assert done.status == 1
    assert done.err.startswith("error: cannot reach the Prefect API")
    assert len(done.err.splitlines()) == 2
