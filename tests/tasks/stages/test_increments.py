"""A run after some files have changed gives what a run from nothing gives, and stores little."""

from unittest.mock import patch

import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from _ivflow.tasks.sources import converted
from _ivflow.tasks.stages import aggregate, ingest
from ivflow import InputError
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import Project, results

VARIABLES = (
    '[variables]\ncpu = "cpu"\ntemp = "ln(temp)"\nn = "count(*)"\n[aggregate]\ntrim = [0.1, 0.9]\n[alerts]\n'
)
DAYS = 24


@pytest.fixture(autouse=True, scope="module")
def files_count_as_large():
    """Small ones would share a stored part, and any change would then touch all units."""
    with patch.object(ingest, "LARGEST_FILE", -1), patch.object(converted, "MERGED_ROWS", 0):
        yield


def write_day(project, number, version=0):
    """A file spills into the next day. In version 1 a host is missing, and in version 2 it is blank."""
    records = machines(DAYS + 5, hosts=2, hours=3, seed=version)
    records = records.filter(pl.col("time").is_between(day(number + 0.2), day(number + 1.2), closed="left"))
    if version == 1:
        records = records.filter(host="web-0")
    if version == 2:
        records = records.with_columns(pl.when(host="web-0").then(pl.col("cpu", "temp")))
    project.write(records, f"{number:02}.csv")


def everything(project):
    queries = ["FROM units ORDER BY ALL", "FROM baseline ORDER BY ALL", "FROM latent ORDER BY ALL"]
    return results(project), [project.rows(query) for query in queries]


EDIT = st.tuples(st.integers(0, DAYS + 2), st.sampled_from([3, None, 0, 1, 2]))


def check_nights(folder, nights, kept):
    """Each night has edits: a day, and the new version of its file, or None to remove it."""
    used, fresh = (Project(folder / name).configure(MONITORED + VARIABLES) for name in ("used", "fresh"))
    for number in range(DAYS):
        write_day(used, number), write_day(fresh, number)
    used.run()
    for edits in nights:
        for project, (number, version) in ((each, edit) for edit in edits for each in (used, fresh)):
            if version is None:
                (project.folder / f"{number:02}.csv").unlink(missing_ok=True)
            else:
                write_day(project, number, version)
        used.run(f"store.keep_runs={kept}", "store.keep_full_runs=1")
    fresh.run()
    assert everything(used) == everything(fresh)


def test_added_changed_and_removed_files_end_in_the_results_of_a_fresh_run(tmp_path):
    nights = [
        [(DAYS, 0), (5, None), (6, None)],
        [(0, None), (10, 1), (11, 2)],
        [(5, 0), (15, 3), (DAYS, None), (DAYS + 2, 0)],
    ]
    with patch.object(aggregate, "_updated", wraps=aggregate._updated) as update:
        check_nights(tmp_path, nights, kept=1)
    assert update.call_count == len(nights)  # after too large a change, a run would start from nothing


@pytest.mark.slow
@settings(max_examples=5, phases=[Phase.generate])  # shrinking would take many minutes
@given(st.lists(st.lists(EDIT, min_size=1, max_size=2), min_size=2, max_size=3), st.integers(1, 2))
def test_random_edits_of_files_end_in_the_results_of_a_fresh_run(tmp_path_factory, nights, kept):
    check_nights(tmp_path_factory.mktemp("nights"), nights, kept)


@pytest.fixture
def nightly(empty):
    """Four nights, with a fault before the first."""
    records = scaled(machines(23, hours=3), during("web-0", 15), 3)
    empty.configure(MONITORED + "[store]\nkeep_full_runs = 2\nkeep_runs = 5")
    for number in range(23):
        empty.write(records.filter(pl.col("time").dt.date() == day(number).date()), f"{number:02}.csv")
        if number == 22:
            assert "redoes only the units that those files touch" in empty.cli("plan").out
        if number >= 19:
            empty.run()
    return empty


def test_bounds_are_stored_once_and_old_runs_keep_their_flagged_units(nightly):
    assert nightly.value("SELECT count(*) FROM _store.bounds") == 23 * 4 * 2
    for view in ("scores", "units", "intervals", "shapley", "baseline"):
        counts = nightly.column(
            f"SELECT count(DISTINCT unit) FROM history.{view} GROUP BY run_id ORDER BY run_id"
        )
        assert counts == [1, 1, 88, 92], view
    assert "is an extreme outlier" in nightly.cli("explain", "web-0 / 2025-03-18", "--run", 1).out
    assert "keeps only its flagged units" in nightly.cli("report", "--run", 1).err
    with pytest.raises(InputError, match="keeps only its flagged units"):
        nightly.run("fit.from_run=1")

    for number in (20, 21, 22):  # back to the data of run 1, whose outputs are thin
        (nightly.folder / f"{number}.csv").unlink()
    assert nightly.ran()[-1] == "explain"
    assert nightly.rows("SELECT count(*), count(DISTINCT unit) FROM intervals") == [(160, 80)]


def test_runs_with_nothing_to_do_push_out_no_other_and_leave_the_diff(done):
    done.run("detect.mild=0.6", "store.keep_runs=2")
    before = done.cli("diff").out
    for _ in range(3):
        done.run("detect.mild=0.6", "store.keep_runs=2")
    assert done.column("SELECT run_id FROM runs") == [1, 2, 4, 5]
    assert "Changes in run 2" in before
    assert done.cli("diff").out == before
    assert done.rows("FROM changes") == []
