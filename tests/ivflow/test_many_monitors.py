"""`run --all`, `status`, and the manual's page on them."""

import json
import shutil
import subprocess
import sys

import psutil
import pytest
from filelock import FileLock

from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Run
from tests.fleet import MONITORED, during, machines, scaled
from tests.manual import follow, steps
from tests.receiver import http_server, receiver
from tests.support import BASIC, Project

FAULTY = scaled(machines(hours=4), during("web-1", 38, 2), 3)


def status(project, folder="."):
    done = project.cli("status", folder, "--format", "json")
    return done.status, {each.pop("monitor"): each for each in json.loads(done.out)}


def own(name, text=BASIC):
    return f'database = "{name}.duckdb"\n{text}'


@pytest.mark.slow
def test_the_others_finish_on_one_server_despite_a_bad_config_and_a_bad_source(project):
    project.write(own("~no-such-user/a", BASIC + "[alerts]"), "a.toml")
    project.write(own("b", BASIC.replace("data", "gone")), "b.toml")
    project.write(own("c"), "c.toml").write("raise SystemExit('imported')", "socket.py")
    done = project.shell("run", "--all", ".", "--fail-on", "outliers", "--jobs", 2)
    assert done.out.endswith("2 of 4 monitors finished; failed: a.toml, b.toml\n"), done.err
    assert (done.status, done.err.count("starting a temporary Prefect server")) == (2, 1)
    assert "error: b.toml: " in done.err
    assert project.processes() == []
    exit_status, lines = status(project)
    assert exit_status == 1
    assert [each["status"] for each in lines.values()] == ["broken", "failed", "succeeded", "succeeded"]
    assert "gone.csv" in lines["b.toml"]["problem"]
    assert project.cli("status").err == "error: 2 broken monitors: a.toml, b.toml\n"


def test_a_crash_is_told_and_stops_no_other_monitor(done):
    done.write(own("a", BASIC + '[store]\nwait = 600\n[alerts]\nnotify_env = ["HOOK"]\n'), "a.toml")
    with (
        receiver() as hook,
        FileLock(done.folder / "a.duckdb.d/lock"),
        done.spawn("run", "--all", ".", "--direct", "--jobs", 1, HOOK=hook.url) as run,
    ):
        assert run.stderr.readline().startswith("a.toml: another run is using")
        psutil.Process(run.pid).children()[0].kill()
        out, _ = run.communicate(timeout=120)
    assert (run.returncode, out.splitlines()[-1]) == (1, "1 of 2 monitors finished; failed: a.toml")
    assert done.value("SELECT max(run_id) FROM runs WHERE status = 'succeeded'") == 2
    assert [each["title"] for each in hook.messages] == ["ivflow moved/a: 1 alert"]
    assert "ivflow runs -c a" in hook.messages[0]["message"]
    assert status(done)[1]["a.toml"]["problem"] == "The run failed: its process got SIGKILL"


def test_configs_that_share_a_database_run_with_a_warning_but_not_under_all(done):
    alone = done.write(BASIC, "orders.toml").cli("run", "--direct")
    assert alone.status == 0
    assert "warning: ivflow.toml and orders.toml share the database ivflow.duckdb" in alone.err
    assert 'database = "orders.duckdb"' in alone.err
    together = done.cli("run", "--all", ".", "--direct")
    assert (together.status, done.value("SELECT count(*) FROM runs")) == (2, 2)
    assert "error: ivflow.toml and orders.toml share" in together.err


def test_status_tells_a_run_that_goes_on_from_one_that_was_killed(done):
    Folder.beside(done.database).note(Run(run_id=2, started_at="2030-01-01T00:00:00", config={}, version="1"))
    with FileLock(done.folder / "ivflow.duckdb.d/lock"):
        exit_status, lines = status(done)
    assert (exit_status, lines["ivflow.toml"]["status"]) == (0, "running")
    exit_status, lines = status(done)
    assert (exit_status, lines["ivflow.toml"]["status"]) == (1, "failed")
    done.write("not a database", "ivflow.duckdb")
    assert status(done)[1]["ivflow.toml"]["status"] == "broken"


def test_status_does_not_import_prefect(finished):
    command = [sys.executable, "-X", "importtime", "-m", "ivflow", "status", finished.folder]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "succeeded" in done.stdout
    assert ("duckdb" in done.stderr, "prefect" in done.stderr) == (True, False)


def test_webhooks_and_alertmanagers_get_the_monitors_name_and_status_counts_what_waits(empty, monkeypatch):
    bodies = {}

    def answer(request, content):
        bodies[request.path] = json.loads(content)
        request.reply(200)

    alerts = '[alerts]\nwebhook_env = ["HOOK", "UNSET"]\nalertmanager_env = ["AM"]\n'
    empty.write(FAULTY).write(MONITORED + alerts, "orders.toml")
    with http_server(answer) as address:
        monkeypatch.setenv("HOOK", f"http://{address}/hook")
        monkeypatch.setenv("AM", f"http://{address}")
        assert empty.cli("run", "--direct", "-c", "orders.toml").status == 0
    assert bodies["/hook"]["monitor"] == bodies["/api/v2/alerts"][0]["labels"]["monitor"] == "project/orders"
    line = status(empty)[1]["orders.toml"]
    assert line["newest_record"] == FAULTY["time"].max().isoformat()
    assert (line["open_incidents"], line["undelivered_alerts"]) == (1, 1)

    empty.cli("mark", bodies["/hook"]["incident_id"], "real", "--note", "a dead fan", "-c", "orders.toml")
    for command in (["incidents"], ["explain", "web-1"]):
        assert "open, real (a dead fan)" in empty.cli(*command, "-c", "orders.toml").out


@pytest.mark.slow
def test_the_manuals_commands_carry_the_stores_to_another_checkout(empty, tmp_path):
    records = FAULTY.rename({"host": "shop"})
    *first_job, restore, run = steps("team.md")
    empty.write(records, "orders.csv").write(records, "visits.csv")
    for step in first_job:
        follow(empty, *step)
    stores = shutil.ignore_patterns("*.duckdb*")
    checkout = Project(shutil.copytree(empty.folder, tmp_path / "next job", ignore=stores))
    shutil.rmtree(empty.folder)
    follow(checkout, *restore)
    follow(checkout, *run)
    for name in ("orders", "visits"):
        query = (
            "SELECT (SELECT list(stage) FROM stage_runs WHERE run_id = 2 AND status = 'ran') AS ran,"
            " (SELECT list(run_id) FROM alerts) AS alerts, (SELECT count(*) FROM records) AS records"
        )
        found = checkout.cli("sql", query, "--format", "json", "-c", f"monitors/{name}.toml").out
        assert json.loads(found) == [{"ran": ["monitor"], "alerts": [1], "records": records.height}]


@pytest.mark.parametrize("command", ["run", "serve"])
def test_all_and_config_exclude_each_other(empty, command):
    assert "cannot be combined" in empty.cli(command, "--all", ".", "-c", "a.toml").err
