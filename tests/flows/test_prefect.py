import json
import logging
import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from uuid import uuid4

import httpx
import nbformat
import polars as pl
import pytest
from filelock import FileLock
from nbclient import NotebookClient
from prefect.client.orchestration import SyncPrefectClient
from prefect.settings import PREFECT_API_URL, temporary_settings

from _ivflow.config.schedule import Schedule
from _ivflow.flows.graph import NAMES, STAGES
from _ivflow.flows.project import project_name
from _ivflow.flows.serve.deployment import Deployment
from _ivflow.flows.serve.loop import client_retries
from _ivflow.flows.server import _comes_up, own_database, warn_of_old_server
from tests.flows.serve.test_serve import OFTEN, serving, users_prefect_home
from tests.manual import blocks
from tests.support import BASIC, prefect_history, prefect_server, readings, results, wait_for

SUBFLOW = """
import ivflow, prefect
from prefect.client.schemas.filters import FlowRunFilter

@prefect.flow
def mine():
    print(ivflow.run().status)
    children = FlowRunFilter(parent_flow_run_id={"any_": [prefect.runtime.flow_run.id]})
    (child,) = prefect.get_client(sync_client=True).read_flow_runs(flow_run_filter=children)
    print(child.state_name, child.parameters["retry"])

mine()
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    home = tmp_path_factory.mktemp("server")
    with suppress(ValueError), prefect_history() as history:  # if there is one: copying beats migrating
        history.execute("VACUUM INTO ?", [str(home / "prefect.db")])
    with prefect_server(home) as address:
        yield address


def read(api, kind, **body):
    return httpx.post(f"{api}/{kind}/filter", json=body).raise_for_status().json()


def python(project, program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=project.folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def http_server(answer):
    """Answers every request with this JSON. Yields its address, and a list of the bodies posted to it."""
    posted = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def do_POST(self):
            posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.do_GET()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", posted
        finally:
            server.shutdown()


def store_lock(project):
    return FileLock(project.folder / "ivflow.duckdb.d" / "lock")


@pytest.mark.slow
def test_in_a_notebook_behind_a_proxy_the_temporary_server_stores_tasks_artifact_and_event(project, tmp_path):
    name = "<b>x</b> | [a](b)\n# c"
    project.write(readings().with_columns(pl.col("site").replace("s00", name)))
    cell = nbformat.v4.new_code_cell("""
import httpx, ivflow, psutil
from prefect.settings import get_current_settings
from _ivflow.flows import server

def look_then_flush(flush=server._flush_logs):
    api = get_current_settings().api
    password = api.auth_string.get_secret_value()
    for auth in (None, ("my", "own"), tuple(password.split(":"))):
        print(httpx.post(f"{api.url}/flow_runs/filter", auth=auth, trust_env=False).status_code, end=" ")
    assert password not in str([child.cmdline() for child in psutil.Process().children()])
    flush()

server._flush_logs = look_then_flush
print(ivflow.run().status, ivflow.sql('from runs').height)
""")
    with socket.socket() as deaf, users_prefect_home(tmp_path / "home") as users:
        deaf.bind(("127.0.0.1", 0))
        proxy = dict.fromkeys(("HTTP_PROXY", "http_proxy"), f"http://127.0.0.1:{deaf.getsockname()[1]}")
        own = {
            "NO_PROXY": "",
            "no_proxy": "",
            "IPYTHONDIR": str(tmp_path),
            "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
            "PREFECT_API_AUTH_STRING": "my:own",
            "PREFECT_SERVER_API_AUTH_STRING": "my:own",
        }
        notebook = NotebookClient(nbformat.v4.new_notebook(cells=[cell]), timeout=240)
        notebook.execute(cwd=project.folder, env=os.environ | proxy | own | users)
    assert "".join(output.text for output in notebook.nb.cells[0].outputs) == "401 401 200 succeeded 1\n"
    assert project.processes() == []

    key = project_name(project.config)
    with prefect_history() as history:
        ((flow_run, artifact),) = history.execute(
            "SELECT flow_run_id, data FROM artifact WHERE key = ?", [f"outliers-{key}"]
        )
        tasks = history.execute("SELECT name, state_type FROM task_run WHERE flow_run_id = ?", [flow_run])
        assert sorted(tasks) == sorted((stage, "COMPLETED") for stage in NAMES)
        logs = history.execute("SELECT message FROM log WHERE flow_run_id = ?", [flow_run]).fetchall()
        assert ("Finished in state Completed()",) in logs
        ((event, payload),) = history.execute(
            "SELECT event, payload FROM events WHERE resource_id = ?", [f"ivflow.project.{key}"]
        )
    assert "\n    <b>x</b> | [a](b) # c  extreme" in json.loads(artifact)
    assert event == "ivflow.outliers.new"
    assert json.loads(payload)["new"] == project.value("SELECT count(*) FROM outliers")


@pytest.mark.slow
def test_inside_a_flow_on_prefects_own_temporary_server_a_run_is_a_subflow(project):
    done = python(project, SUBFLOW, PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS="180")
    assert done.stdout.split() == ["succeeded", "Completed", "False"]


@pytest.mark.slow
def test_a_deployed_flow_retries_passing_faults_only_and_the_manuals_automation_posts_its_new_outliers(
    project, api
):
    project.configure(OFTEN + "retries = 1\n[store]\nwait = 0\n")
    program = """
import pathlib, filelock, ivflow
from ivflow.prefect_flow import pipeline

def outcome(**options):
    result = pipeline("ivflow.toml", **options, return_state=True).result(raise_on_failure=False)
    print(type(result).__name__ if isinstance(result, Exception) else result.status)

with filelock.FileLock("ivflow.duckdb.d/lock"):
    outcome()
    try:
        ivflow.run()
    except ivflow.IvflowError as error:
        print(type(error).__name__)
in_the_way = pathlib.Path("ivflow.duckdb.d/runs")
in_the_way.touch()
outcome()
in_the_way.unlink()
outcome(overrides=["source.unit=sight"])
outcome(to_stage="detect")
outcome()
outcome()
"""
    with http_server(None) as (hook, posted):
        (script,) = blocks("scheduling.md", "python")
        automation, count = re.subn(r"https?://[^\"]+", hook, script)
        assert count == 1
        try:
            done = python(project, automation + program, PREFECT_API_URL=api)
            wait_for(lambda: posted)
        finally:
            for each in read(api, "automations"):
                httpx.delete(f"{api}/automations/{each['id']}")
    assert re.match(f"New outliers in {project_name(project.config)}: s00(, |$)", posted[0]["text"])
    faults = ["TransientError", "TransientError", "FileExistsError", "InputError"]
    assert done.stdout.split() == [*faults, "partial", "succeeded", "succeeded"]
    assert done.stderr.count("retry 1 of 1") == 2  # not the interactive run, and not bad input

    own = {"resource": {"id": [f"ivflow.project.{project_name(project.config)}"]}}
    events = wait_for(lambda: read(api, "events", filter=own)["events"])
    assert [event["payload"]["run_id"] for event in events] == [3]


def test_a_profiles_server_gets_the_graphs_edges_each_stages_fate_and_its_warnings(project, api, tmp_path):
    project.write(readings().rename({"z": "X"})).run(to_stage="aggregate")
    with users_prefect_home(tmp_path / "home", f'PREFECT_API_URL = "{api}"') as users:
        done = project.shell("run", **users)
    assert (done.status, done.err.count("as its name is taken")) == (0, 1), done.err
    assert "temporary" not in done.err
    assert "upgrade it" not in done.err
    (artifact,) = read(
        api, "artifacts", artifacts={"key": {"any_": [f"outliers-{project_name(project.config)}"]}}
    )
    own = {"any_": [artifact["flow_run_id"]]}

    def ended():
        tasks = read(api, "task_runs", flow_runs={"id": own})
        return [task["state_type"] for task in tasks] == ["COMPLETED"] * len(NAMES) and tasks

    tasks = wait_for(ended, 30)
    names = {task["id"]: task["name"] for task in tasks}
    edges = {
        task["name"]: {names[each["id"]] for inputs in task["task_inputs"].values() for each in inputs}
        for task in tasks
    }
    assert edges == {stage.name: set(stage.reads) for stage in STAGES}
    assert {task["name"]: task["state_name"] for task in tasks} == dict.fromkeys(NAMES, "Completed") | {
        "baseline": "Skipped",
        "segments": "Skipped",
        "monitor": "Skipped",
        "ingest": "Reused",
        "dedupe": "Skipped",
        "assign": "Skipped",
        "aggregate": "Reused",
    }
    logs = [
        (names.get(log["task_run_id"]), log["level"], log["message"])
        for log in read(api, "logs", logs={"flow_run_id": own})
    ]
    assert [log[:2] for log in logs if "as its name is taken" in log[2]] == [("ingest", logging.WARNING)]
    assert ("aggregate", logging.INFO, "aggregate reused: 40 units") in logs


@pytest.mark.slow
def test_a_subflow_warns_once_each_of_its_data_a_lost_report_a_lost_event_and_an_old_server(project, api):
    project.write(readings(units=600).rename({"z": "X"}).with_columns(pl.col("site") + "x" * 150))
    project.configure(BASIC + '[report]\npath = "data.csv/report.html"\n')
    program = "from _ivflow.flows import server; server.OLDEST_SERVER = '3.1000.0'" + SUBFLOW
    done = python(project, program, PREFECT_API_URL=api, PREFECT_SERVER_EVENTS_MAXIMUM_SIZE_BYTES="8000")
    assert done.stdout.split() == ["succeeded", "Completed", "False"]
    for warning in (
        "as its name is taken",
        "report was not written",
        "run 1 is stored, but Prefect did not get its event",
        "upgrade it to 3.1000.0",
    ):
        assert done.stderr.count(warning) == 1, done.stderr
    assert read(api, "artifacts", artifacts={"key": {"any_": [f"outliers-{project_name(project.config)}"]}})


@pytest.mark.slow
def test_a_schedule_outlives_a_kill_and_failed_runs_and_never_piles_up(project, api):
    patient = OFTEN + "[store]\nwait = 600\n"
    own = {"name": {"any_": [project_name(project.config)]}}

    def runs(*states):
        return read(api, "flow_runs", deployments=own, flow_runs={"state": {"name": {"any_": states}}})

    with store_lock(project), serving(project.configure(patient), PREFECT_API_URL=api) as serve:
        serve.expect("another run is using")
        assert "another `ivflow serve`" in project.shell("serve", PREFECT_API_URL=api).err
        assert len(runs("Pending", "Running")) == 1
        project.configure(patient.replace("site", "sight"))
        serve.end(signal.SIGKILL)
        wait_for(lambda: not project.processes())

    with serving(project, PREFECT_API_URL=api) as serve:
        serve.expect('run failed: source.unit: the source has no column "sight"; did you mean')
        assert len(runs("Crashed")) == 1
        assert len(runs("Skipped")) > 1
        with store_lock(project):
            project.configure(OFTEN + "retries = 600\n[store]\nwait = 0\n")
            serve.expect("another run is using ivflow.duckdb; retry 1 of 600")
            assert serve.end(signal.SIGTERM) == 0
    assert project.processes() == []
    assert runs("Pending", "Running") == []
    assert read(api, "deployments", deployments=own)[0]["paused"]


def test_a_folder_is_served_though_one_monitor_is_broken_and_another_hangs(project, api):
    project.configure(OFTEN + "[store]\nwait = 600\n").write('database = "b.duckdb"\n' + OFTEN, "b.toml")
    project.write("[source", "broken.toml").write('database = "c.duckdb"\n' + BASIC, "unscheduled.toml")
    names = {"name": {"any_": [project_name(project.folder / each) for each in ("ivflow.toml", "b.toml")]}}
    with store_lock(project), serving(project, "--all", ".", PREFECT_API_URL=api) as serve:
        serve.expect("error: broken.toml is not served: .* not valid TOML")
        serve.expect("warning: unscheduled.toml is not served")
        serve.expect("b.toml: run 1 succeeded")
        wait_for(lambda: "ivflow.toml: another run is using" in "".join(serve.lines))
        assert serve.end(signal.SIGTERM) == 0
    assert [each["paused"] for each in read(api, "deployments", deployments=names)] == [True, True]
    assert project.processes() == []


def test_a_deployment_is_paused_at_the_first_try_while_others_write(project, api):
    def write():
        with SyncPrefectClient(api) as other:
            while not done.is_set():
                other.create_flow_from_name(uuid4().hex)

    done = threading.Event()
    with SyncPrefectClient(api) as client, ThreadPoolExecutor(1) as aside:
        deployment = Deployment.register(client, project.config, Schedule(interval="1h"))
        aside.submit(write)
        try:
            with client_retries(0):
                for _ in range(10):
                    deployment.pause()
        finally:
            done.set()
        assert client.read_deployment(deployment.id).paused


@pytest.mark.slow
def test_a_local_dask_cluster_runs_partitions_as_tasks_and_leaves_no_process(project, finished, api):
    project.write("raise SystemExit", "tasks.py")
    done = project.shell(
        "run", "--set", "execution.engine=dask", "--set", "execution.workers=1", PREFECT_API_URL=api
    )
    assert (done.status, "Traceback" in done.err) == (0, False), done.err
    assert results(project) == results(finished)
    wait_for(lambda: read(api, "task_runs", task_runs={"name": {"like_": "bounds"}}), 30)
    wait_for(lambda: not project.processes(), 10)


def test_projects_in_folders_of_one_name_have_their_own_deployments(tmp_path):
    configs = ("a/Sales/ivflow.toml", "b/Sales/ivflow.toml", "a/Sales/other.toml")
    assert len({project_name(tmp_path / config) for config in configs}) == 3
    assert [project_name(tmp_path / each)[:-9] for each in configs] == ["sales"] * 3


def test_bad_input_inside_the_flow_shows_no_traceback(project, api):
    done = project.shell("run", "--set", "source.unit=sight", PREFECT_API_URL=api)
    assert done.status == 2
    assert done.err.splitlines()[1:] == [
        'error: source.unit: the source has no column "sight"',
        '  did you mean "site"?',
    ]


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
