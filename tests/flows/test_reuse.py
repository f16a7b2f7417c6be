import os
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _ivflow.flows.graph import NAMES
from _ivflow.tasks.stages import ingest
from ivflow import InputError, IvflowError
from tests.support import BASIC, Project, readings, results

ACTIVE = [name for name in NAMES if name not in ("dedupe", "assign", "baseline", "segments", "monitor")]


def onward(stage):
    return ACTIVE[ACTIVE.index(stage) :]


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("detect.extreme=0.99", onward("detect")),
        ("fit.subset=0.8", onward("fit")),
        ("seed=1", onward("fit")),
        ("latent.family=uniform", onward("latent")),
        ("aggregate.trim=[0.1, 0.9]", onward("aggregate")),
        ("variables.x=x", onward("aggregate")),
        ("dedupe.exact=true", ["dedupe", *onward("aggregate")]),
        ("explain.cell_level=0.9", ["explain"]),
        ("stability.refits=7", ["stability"]),
        ("store.keep_runs=50", []),
    ],
)
@pytest.mark.sampled(1)
def test_a_setting_reruns_from_its_stage_and_going_back_reruns_nothing(done, finished, override, expected):
    assert done.ran(override) == expected
    assert done.ran() == []
    assert results(done) == results(finished)
    assert done.ran(override) == []


def test_changed_and_added_files_rerun_everything(project):
    project.configure(BASIC.replace("data.csv", "*.csv")).run()
    assert project.write(readings(seed=1)).ran() == ACTIVE
    assert project.write(readings(seed=2), "more.csv").ran() == ACTIVE
    assert project.value("SELECT count(*) FROM records") == 960


def test_an_edit_that_keeps_size_and_time_is_seen(done):
    path = done.folder / "data.csv"
    done.run()
    before = path.stat()
    path.write_text(path.read_text().replace("s01", "t01"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert done.ran() == ACTIVE


def test_a_touched_file_and_a_reformatted_config_rerun_nothing(project):
    project.configure(BASIC + "[variables]\nv = 'ln(x+20)'\ny = 'y'").run()
    project.write(readings()).configure("""
        # The same, said differently.
        variables = {v = "LN( x + 20 )", y = '"y"'}
        fit.subset = 0.750
        aggregate.trim = [0, 1]
        [source]
        unit = "site"
        paths = "./*.csv"
    """)
    assert project.ran() == []


def test_a_source_that_changes_while_it_is_read_is_not_stored(project, monkeypatch):
    run = ingest.run
    monkeypatch.setattr(ingest, "run", lambda context: project.write(readings(odd=["s05"])) and run(context))
    with pytest.raises(IvflowError, match=r"data\.csv changed while it was being read"):
        project.run()
    monkeypatch.undo()
    assert project.write(readings()).ran() == ACTIVE
    assert project.value("SELECT unit FROM scores WHERE rank = 1") == "s00"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"force": True}, ACTIVE),
        ({"from_stage": "fit"}, onward("fit")),
        ({"from_stage": "latent", "to_stage": "fit"}, ["latent", "fit"]),
        ({"from_stage": "explain"}, ["explain"]),
        ({"from_stage": "explain", "to_stage": "stability"}, ["explain"]),
        ({"force": True, "to_stage": "stability"}, ACTIVE),
        ({"only": "detect"}, ["detect"]),
        ({"to_stage": "fit"}, []),
    ],
)
@pytest.mark.sampled(2)
def test_flags_rerun_stored_stages_without_changing_results(done, finished, options, expected):
    assert done.ran(**options) == expected
    assert done.column("SELECT status FROM runs") == ["succeeded"] * 2
    assert results(done) == results(finished)


def test_a_partial_run_shows_in_history_only_and_the_next_goes_on(done, finished):
    done.write(readings(units=30))
    assert done.run(to_stage="fit").status == "partial"
    assert results(done) == results(finished)
    assert done.value("SELECT count(*) FROM history.scores WHERE run_id = 2") == 30
    assert done.ran() == onward("detect")


def test_only_refuses_inputs_that_are_out_of_date(done):
    with pytest.raises(InputError, match="--only detect needs fit, which is out of date"):
        done.run("seed=5", only="detect")


def test_only_leaves_an_unrelated_stage_that_is_out_of_date(done, finished):
    flags = ("--only", "stability", "--set", "explain.cell_level=0.95")
    assert re.search("explain +leave +--only stability runs no other stage", done.cli("plan", *flags).out)
    assert "Run 2 is partial: it left out explain. " in done.cli("run", "--direct", *flags).out
    stages = done.rows("SELECT stage, status FROM stage_runs WHERE run_id = 2")
    assert stages[-2:] == [("detect", "reused"), ("stability", "ran")]
    assert results(done) == results(finished)
    assert done.cli("report", "--run", 2).status == 0
    assert done.ran("explain.cell_level=0.95") == ["explain"]


def test_a_skipped_stage_downstream_of_a_left_one_is_not_recorded(done):
    ended = done.cli("run", "--direct", "--to", "ingest", "--set", "dedupe.exact=true")
    assert "it left out dedupe, aggregate, " in ended.out
    assert done.column("SELECT stage FROM stage_runs WHERE run_id = 2") == ["ingest"]
    assert done.value("SELECT count(*) FROM history.assigned WHERE run_id = 2") == 0


def test_plan_gives_reasons_and_writes_nothing(done):
    before = done.database.read_bytes()

    def plan(*flags):
        return {
            line.split()[0]: " ".join(line.split()[1:]) for line in done.cli("plan", *flags).out.splitlines()
        }

    lines = plan("--set", "fit.subset=0.8", "--to", "detect")
    assert [lines[stage] for stage in ("ingest", "dedupe", "fit", "detect", "explain")] == [
        "reuse up to date",
        "skip nothing is configured",
        "run fit.subset: default → 0.8",
        "run its input from fit changed",
        "leave it comes after detect",
    ]
    done.write(readings(seed=1))
    assert plan()["ingest"] == "run data.csv changed"
    assert done.database.read_bytes() == before


def test_a_run_with_nothing_to_do_loads_neither_prefect_nor_the_data_libraries(done):
    imported = done.shell("run", PYTHONPROFILEIMPORTTIME="1").err
    assert "duckdb" in imported
    assert [name for name in ("prefect", "polars", "pandera", "scipy") if f" {name}\n" in imported] == []
    assert done.column("SELECT status FROM runs") == ["succeeded"] * 2


EDITS = ["seed=1", "dedupe.exact=true", "aggregate.trim=[0.1, 0.9]", "fit.subset=0.9", "detect.mild=0.8"]
STAGE = st.sampled_from(NAMES)
STATE = st.tuples(
    st.integers(0, 1), st.sets(st.sampled_from([*EDITS, "store.keep_runs=1", "store.keep_records=1"]))
)
FLAGS = st.fixed_dictionaries({"only": STAGE}) | st.fixed_dictionaries(
    {}, optional={"from_stage": STAGE, "to_stage": STAGE, "force": st.booleans()}
)


def check_history(folder, history, last):
    """A state is the seed of the records and a set of overrides. `history` has states with their flags."""

    def run(project, state, **flags):
        records = readings(seed=state[0])
        project.write(records.vstack(records[:30])).run(*sorted(state[1]), **flags)

    used, fresh = (Project(folder / name).configure() for name in ("used", "fresh"))
    for state, flags in history:
        try:
            run(used, state, **flags)
        except InputError as refusal:
            assert str(refusal).startswith(("--only", "--from"))  # noqa: PT017
    run(used, last)
    run(fresh, last)
    assert results(used) == results(fresh)


@pytest.mark.slow
def test_edits_and_partial_runs_end_in_the_results_of_a_fresh_run(tmp_path):
    history = [
        ((0, {"dedupe.exact=true"}), {}),
        ((1, {"dedupe.exact=true", "store.keep_records=1"}), {"to_stage": "fit"}),
        ((1, {"seed=1"}), {"only": "detect"}),
        ((0, {*EDITS[1:3], "store.keep_runs=1"}), {"force": True, "to_stage": "latent"}),
    ]
    check_history(tmp_path, history, (0, set(EDITS)))


@pytest.mark.slow
@settings(max_examples=5)
@given(st.lists(st.tuples(STATE, FLAGS), min_size=2, max_size=4), STATE)
def test_random_edits_and_partial_runs_end_in_the_results_of_a_fresh_run(tmp_path_factory, history, last):
    check_history(tmp_path_factory.mktemp("edits"), history, last)


def test_runs_with_nothing_to_do_hardly_grow_the_file(done):
    done.run()
    before = done.database.stat().st_size
    for _ in range(6):
        done.run()
    assert done.database.stat().st_size < 1.2 * before


def test_a_forced_run_mends_damaged_records(done, finished):
    (records,) = (done.folder / "ivflow.duckdb.d/outputs").glob("*/records/*")
    records.write_bytes(b"damaged")
    done.run(force=True)
    assert done.ran(from_stage="aggregate") == onward("aggregate")
    assert results(done) == results(finished)
