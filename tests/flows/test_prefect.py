import httpx
import pytest

from _ivflow.flows.graph import NAMES
from tests.support import free_port, prefect_server, wait_for


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with prefect_server(tmp_path_factory.mktemp("server")) as address:
        yield address


def read(api, kind, **body):
    return httpx.post(f"{api}/{kind}/filter", json=body).raise_for_status().json()


def test_a_configured_server_records_the_flow_and_a_task_for_each_stage(project, api):
    done = project.shell("run", PREFECT_API_URL=api)
    assert done.status == 0, done.err
    assert "temporary" not in done.err
    (run,) = [
        each for each in read(api, "flow_runs") if each["parameters"].get("config") == str(project.config)
    ]
    assert run["state_type"] == "COMPLETED"

    def completed():
        tasks = read(api, "task_runs", flow_runs={"id": {"any_": [run["id"]]}})
        return sorted(task["name"] for task in tasks if task["state_type"] == "COMPLETED")

    wait_for(lambda: completed() == sorted(NAMES), 30)


def test_bad_input_inside_the_flow_shows_no_traceback(project, api):
    done = project.shell("run", "--set", "source.unit=sight", PREFECT_API_URL=api)
    assert done.status == 2
    assert done.err.splitlines()[1:] == [
        'error: source.unit: the source has no column "sight"',
        '  did you mean "site"?',
    ]


def test_a_server_that_is_down_is_a_short_error(project):
    done = project.shell("run", PREFECT_API_URL=f"http://127.0.0.1:{free_port()}/api")
    assert done.status == 1
    assert done.err.startswith("error: cannot reach the Prefect API")
    assert len(done.err.splitlines()) == 2
