import shutil

import pytest

from tests.nights import NIGHTLY, holding
from tests.support import Project


@pytest.fixture(scope="session")
def first_night(tmp_path_factory):
    project = holding(Project(tmp_path_factory.mktemp("first")).configure(NIGHTLY), 0, 30)
    project.run()
    return project


@pytest.fixture
def monitor(first_night, tmp_path):
    """Three hosts after a run on days 0 to 29, which are in data.csv. Days 8 and 9 of web-1 are flagged."""
    return Project(shutil.copytree(first_night.folder, tmp_path / "monitor"))
