"""A run whose baseline format 2 stored keeps its results, but can no longer be pinned."""

import pytest

from ivflow import InputError
from tests.formats.test_released_formats import unpack


@pytest.mark.slow
def test_a_pin_of_format_2s_baseline_asks_for_a_newer_run(tmp_path):
    project = unpack("2-pinned", tmp_path)
    with pytest.raises(InputError, match="name a newer run"):
        project.run("fit.from_run=1")
    newer = project.run().run_id
    assert project.run(f"fit.from_run={newer}").run_id == newer + 1
