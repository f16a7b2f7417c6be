"""`ivflow serve` on a configured Prefect server."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import pytest
from filelock import FileLock
from prefect.client.orchestration import SyncPrefectClient

from _ivflow.config.schedule import Schedule
from _ivflow.flows.announce import project_name
from _ivflow.flows.serve.deployment import Deployment
from _ivflow.flows.serve.serving import client_retries
from tests.flows.on_prefect.servers import read
from tests.flows.serve.test_serve import OFTEN, serving
from tests.support import BASIC, wait_for


def store_lock(project):
    return FileLock(project.folder / "ivflow.duckdb.d" / "lock")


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


def test_projects_in_folders_of_one_name_have_their_own_deployments(tmp_path):
    configs = ("a/Sales/ivflow.toml", "b/Sales/ivflow.toml", "a/Sales/other.toml")
    assert len({project_name(tmp_path / config) for config in configs}) == 3
    assert [project_name(tmp_path / each)[:-9] for each in configs] == ["sales"] * 3
