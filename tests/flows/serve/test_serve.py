"""`ivflow serve` with a server of its own. `on_prefect/test_serving.py` has it on a configured one."""

import os
import re
import signal
import socket
import sqlite3
import threading
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from uuid import uuid4

import httpx
import pytest
from prefect.client.orchestration import SyncPrefectClient
from prefect.settings import PREFECT_API_URL, temporary_settings

from _ivflow.config.schedule import Schedule
from _ivflow.flows.serve.deployment import Deployment, next_time
from _ivflow.flows.serve.serving import _leave, _wait_for_server
from tests.support import BASIC, free_port, readings, wait_for

OFTEN = BASIC + '[schedule]\ninterval = "1s"\nretry_delay = "1s"\n'


class Serving:
    def __init__(self, process):
        self.process, self.lines, self.seen = process, [], 0
        self.reader = threading.Thread(target=lambda: [self.lines.append(line) for line in process.stderr])
        self.reader.start()

    def expect(self, pattern):
        """The match in the next line that has one."""

        def found():
            alive = self.reader.is_alive()
            while self.seen < len(self.lines):
                self.seen += 1
                if match := re.search(pattern, self.lines[self.seen - 1]):
                    return match
            assert alive, "".join(self.lines)
            return None

        return wait_for(found)

    def end(self, number):
        self.process.send_signal(number)
        self.process.wait(60)
        self.reader.join()
        assert "Traceback" not in "".join(self.lines)
        return self.process.returncode


@contextmanager
def serving(project, *flags, **environment):
    with project.spawn("serve", *flags, **environment) as process:
        serve = Serving(process)
        try:
            yield serve
        finally:
            process.kill()
            serve.reader.join()
            print("".join(serve.lines))


@contextmanager
def users_prefect_home(home, profile=""):
    """A PREFECT_HOME with a database and a profile, which must be the same, byte for byte, afterwards."""

    def files():
        return {each.name: each.read_bytes() for each in home.glob("*") if each.is_file()}

    home.mkdir()
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        database.execute("CREATE TABLE mine AS SELECT 1")
    (home / "profiles.toml").write_text(f'active = "own"\n[profiles.own]\n{profile}\n')
    ours = Path(os.environ["PREFECT_HOME"], "ivflow")  # shared among tests, since it is slow to create
    ours.mkdir(exist_ok=True)
    (home / "ivflow").symlink_to(ours)
    before = files()
    yield {"PREFECT_HOME": str(home)}
    assert files() == before


@pytest.mark.slow
def test_scheduled_runs_find_a_new_outlier_and_leave_no_process_and_the_users_database_alone(done, tmp_path):
    project, home = done, tmp_path / "home"
    for name in ("config.py", "tasks.py", "flows/__init__.py", "socket.py"):
        project.write("raise SystemExit('the user\\'s module was imported')", name)
    project.configure(OFTEN).write(readings(odd=("s00", "s21")).rename({"z": "X"}))
    profile = f'PREFECT_SERVER_DATABASE_CONNECTION_URL = "sqlite+aiosqlite:///{home}/prefect.db"'
    with (
        users_prefect_home(home, profile) as users,
        socket.create_server(("127.0.0.1", 0)) as taken,
        serving(
            project,
            PREFECT_SERVER_API_PORT=str(taken.getsockname()[1]),
            **users,
        ) as serve,
    ):
        kept = Path(serve.expect(r"its password is in (.*)")[1])
        assert kept.stat().st_mode & 0o777 == 0o600
        address = serve.expect(r"UI is at (http://127\.0\.0\.1:\d+)")[1]
        assert "<html" in httpx.get(address).text
        assert httpx.get(address + httpx.get(f"{address}/ui-settings").json()["api_url"] + "/health").json()
        assert httpx.post(f"{address}/api/flow_runs/filter").status_code == 401
        assert (
            httpx.post(
                f"{address}/api/deployments/filter", auth=tuple(kept.read_text().split(":"))
            ).status_code
            == 200
        )
        serve.expect(r"run 2 succeeded: \d+ outliers among 40 units, [1-9]\d* new")
        serve.expect("run 3 succeeded")
        said = "".join(serve.lines)
        assert said.count("ingest ran: 480 records in ") == 1
        assert len(re.findall("warning: data.csv: .* as its name is taken", said)) == 1
        assert serve.end(signal.SIGINT) == 0
    assert "s21" in project.column("SELECT unit FROM history.changes WHERE run_id = 2 AND change = 'new'")
    assert project.processes() == []


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ({"cron": "0 6 * * *"}, "03-29 06:00"),
        ({"cron": "@weekly"}, "03-29 00:00"),
        ({"cron": "5 4 L * *"}, "03-31 04:05"),
        ({"cron": "0 9 13 * fri"}, "04-03 09:00"),
        ({"interval": "45m"}, "03-28 18:00"),
        ({"interval": "11h"}, "03-29 04:00"),  # 11 hours after 16:00, in which the clock gains one
        ({"interval": "1w"}, "03-30 00:00"),
    ],
)
def test_the_next_time_on_the_saturday_before_summer_time(when, expected):
    now = datetime.fromisoformat("2026-03-28T17:34:56Z")
    assert f"{next_time(Schedule(timezone='Europe/Lisbon', **when), now):%m-%d %H:%M}" == expected


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ("", "has no [schedule]"),
        ('[schedule]\ncron = "0 6 30 2 *"', "names no time that will come"),
        ('[schedule]\ncron = "61 6 * * *"', "names no time that will come"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused_before_a_server_starts(project, schedule, message):
    done = project.configure(BASIC + schedule).cli("serve")
    assert done.status == 2
    assert message in done.err
    assert len(done.err.splitlines()) == 2


@pytest.mark.parametrize(
    ("refusals", "taken", "said"),
    [(2, ["POST", "POST"], []), (3, [], ["could not pause the deployment"])],
)
def test_stopping_outlasts_a_busy_server_or_says_what_it_left_undone(refusals, taken, said):
    asked, notices = [], []

    class Busy(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            asked.append(self.command)
            self.send_response(503 if len(asked) <= refusals else 200)
            self.send_header("Retry-After", "0.01")
            self.end_headers()
            self.wfile.write(b"[]")

        def do_GET(self):
            self.send_error(422, "CSRF protection is disabled.")

    with HTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with SyncPrefectClient(f"http://127.0.0.1:{server.server_port}/api") as client:
            _leave(Deployment(client, uuid4()), notices.append)
        server.shutdown()
    assert asked == ["POST"] * refusals + taken
    assert [notice.partition(" on ")[0] for notice in notices] == said


def test_a_server_that_is_down_at_the_start_is_waited_for(monkeypatch):
    monkeypatch.setattr("_ivflow.flows.serve.serving.POLL_SECONDS", 0.01)
    port, answers, said = free_port(), [503, 502, 200], []

    class Starting(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(answers.pop(0) if self.path == "/api/health" else 404)
            self.end_headers()

    def start(message):
        said.append(message)
        server = stack.enter_context(HTTPServer(("127.0.0.1", port), Starting))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        stack.callback(server.shutdown)

    with ExitStack() as stack, temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{port}/api"}):
        _wait_for_server(start)
    assert answers == []
    assert [each.partition(" at ")[0] for each in said] == ["waiting for the Prefect server"]
