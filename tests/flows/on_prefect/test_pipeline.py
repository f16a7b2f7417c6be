"""A run as a Prefect flow, and what the server learns of it."""

import json
import logging
import os
import re
import socket
import subprocess
import sys

import httpx
import nbformat
import polars as pl
import pytest
from nbclient import NotebookClient

from _ivflow.flows.announce import project_name
from _ivflow.flows.graph import NAMES, STAGES
from tests.flows.on_prefect.servers import http_server, read
from tests.flows.serve.test_serve import OFTEN, users_prefect_home
from tests.manual import blocks
from tests.support import BASIC, prefect_history, readings, results, wait_for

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


@pytest.mark.slow
def test_in_a_notebook_behind_a_proxy_the_temporary_server_stores_tasks_artifact_and_event(project, tmp_path):
    name = "<b>x</b> | [a](b)\n# c"
    project.write(readings().with_columns(pl.col("site").replace("s00", name)))
    cell = nbformat.v4.new_code_cell("""
import httpx, ivflow, psutil
from prefect.settings import get_current_settings
from _ivflow.flows import server

def look_then_flush(flush=server.flush_logs):
    api = get_current_settings().api
    password = api.auth_string.get_secret_value()
    for auth in (None, ("my", "own"), tuple(password.split(":"))):
        print(httpx.post(f"{api.url}/flow_runs/filter", auth=auth, trust_env=False).status_code, end=" ")
    assert password not in str([child.cmdline() for child in psutil.Process().children()])
    flush()

server.flush_logs = look_then_flush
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
def test_a_local_dask_cluster_runs_partitions_as_tasks_and_leaves_no_process(project, finished, api):
    project.write("raise SystemExit", "tasks.py")
    done = project.shell(
        "run", "--set", "execution.engine=dask", "--set", "execution.workers=1", PREFECT_API_URL=api
    )
    assert (done.status, "Traceback" in done.err) == (0, False), done.err
    assert results(project) == results(finished)
    wait_for(lambda: read(api, "task_runs", task_runs={"name": {"like_": "bounds"}}), 30)
    wait_for(lambda: not project.processes(), 10)


def test_bad_input_inside_the_flow_shows_no_traceback(project, api):
    done = project.shell("run", "--set", "source.unit=sight", PREFECT_API_URL=api)
    assert done.status == 2
    assert done.err.splitlines()[1:] == [
        'error: source.unit: the source has no column "sight"',
        '  did you mean "site"?',
    ]
