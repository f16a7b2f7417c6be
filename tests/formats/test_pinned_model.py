"""A model that an earlier release pinned keeps its scores, although the method has changed since."""

import polars as pl
from polars.testing import assert_frame_equal

from tests.formats.make_pinned import QUERIES
from tests.formats.test_released_formats import unpack


def test_later_records_get_the_figures_that_the_release_gave_them(tmp_path):
    project = unpack("2-pinned", tmp_path)
    then = {name: pl.read_parquet(project.folder / f"{name}.parquet") for name in QUERIES}
    assert set(then["scores"]["verdict"]) == {"regular", "mild", "extreme"}

    # The last of these runs is pinned to a run that was itself pinned.
    for pinned, force in ((1, False), (1, True), (3, False)):
        project.run(f"fit.from_run={pinned}", force=force)
        for name, query in QUERIES.items():
            assert_frame_equal(project.sql(f"{query} ORDER BY ALL"), then[name], rel_tol=1e-9, abs_tol=1e-9)
