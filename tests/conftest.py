"""Settings for the whole suite: nothing leaves the machine, and the shared data is found in one place."""

import os
import shutil
import signal
from collections import defaultdict
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings

from tests.needs import lacking

os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
os.environ["DO_NOT_TRACK"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin, and the tests run side by side
os.environ.setdefault("POLARS_MAX_THREADS", "1")
for name in ("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"):  # or each small run asks for fresh pages
    os.environ.setdefault(name, str(32 << 20))
os.environ.setdefault(
    "UV_CACHE_DIR", str(Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "uv").expanduser())
)
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / "build/cache")  # the report keeps a file there
for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE"):
    os.environ.pop(name, None)

# A shell's background job ignores Ctrl-C, and would pass that on to the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("slow"):
            cases[item.function].append(item)
    for own in cases.values():
        (count,) = own[0].get_closest_marker("sampled").args
        kept = {len(own) * number // count for number in range(count)}
        for item in (each for place, each in enumerate(own) if place not in kept):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data/` and `reference/`."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("IVFLOW_REFERENCE_DATA", default)).resolve()
    if not (folder / "reference").is_dir():
        lacking("shared", f"no reference data in {folder}; set IVFLOW_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def prefect_home(tmp_path_factory):
    """Keep the tests' Prefect history and profiles apart from the developer's own."""
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect"))


@pytest.fixture(scope="session", autouse=True)
def blank_database(tmp_path_factory):
    """Making the tables and views is a quarter of a small run, so runs in this process start from a copy."""
    from _ivflow.tasks.store import database, views

    attach, blank = database.attach, tmp_path_factory.mktemp("blank") / "blank.duckdb"

    def attach_copy(path, **options):
        if path.name == "draft.duckdb" and not path.exists():
            if not blank.exists():
                with attach(blank, read_only=False) as connection:
                    database.migrate(connection)
                    views.create_fixed_views(connection)
            shutil.copyfile(blank, path)
        return attach(path, **options)

    with patch.object(database, "attach", attach_copy):
        yield


@pytest.fixture
def tmp_path(tmp_path_factory, request):
    """A folder that is not named after the test, whose words a message with a path in it would match."""
    folder, failures = tmp_path_factory.mktemp("test"), request.session.testsfailed
    yield folder
    if request.session.testsfailed == failures:  # all of them would take 5 GB
        shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def empty(tmp_path):
    """A project with no files."""
    from tests.support import Project

    (tmp_path / "project").mkdir()
    return Project(tmp_path / "project")


@pytest.fixture
def project(empty):
    """Forty sites with one outlier, not yet run."""
    from tests.support import readings

    return empty.configure().write(readings())


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The same after one run, for tests that only read."""
    from tests.support import Project, readings

    project = Project(tmp_path_factory.mktemp("finished")).configure().write(readings())
    project.run()
    return project


@pytest.fixture
def done(finished, tmp_path):
    """A copy of the finished project, in another folder, for tests that change it."""
    from tests.support import Project

    return Project(shutil.copytree(finished.folder, tmp_path / "moved"))


@pytest.fixture(scope="session")
def s3_server():
    from tests.s3 import serving

    with serving() as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """An empty bucket. Every address that a client might ask, for credentials too, is that server's."""
    from _ivflow.tasks.lake import buckets

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT"):
        monkeypatch.setenv(name, s3_server.endpoint)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setitem(buckets._BACKOFF, "max_backoff", timedelta(milliseconds=10))
    monkeypatch.setitem(buckets._BACKOFF, "init_backoff", timedelta(milliseconds=1))
    s3_server.start_afresh()
    return s3_server
