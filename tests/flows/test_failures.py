import numpy as np
import polars as pl
import pytest

from _ivflow.tasks.stages import explain
from ivflow import IvflowError
from tests.support import readings


@pytest.mark.parametrize(
    ("override", "stage", "cause"),
    [
        ("source.paths=gone.csv", "ingest", 'no file matches "gone.csv"'),
        ("source.unit=sight", "ingest", 'no column "sight"\n  did you mean "site"?'),
        ("dedupe.key=item", "dedupe", 'no column "item"'),
        ("source.paths=few.csv", "fit", "too few units: 4 for 3 variables"),
    ],
)
@pytest.mark.sampled(1)
def test_bad_input_is_a_short_error_and_leaves_the_last_results(done, override, stage, cause):
    before = done.write(readings(units=4), "few.csv").rows("FROM scores")
    ended = done.cli("run", "--direct", "--set", override)
    error = ended.err[ended.err.index("error: ") :]
    assert (ended.status, ended.out) == (2, "")
    assert cause in error
    assert len(error.splitlines()) <= 2
    assert done.rows("FROM scores") == before
    assert done.column("SELECT status FROM runs") == ["succeeded", "failed"]
    assert done.column("SELECT stage FROM stage_runs WHERE status = 'failed'") == [stage]
    assert done.column("SELECT DISTINCT run_id FROM history.intervals") == [1]


def test_an_output_that_breaks_its_contract_is_not_stored(project, monkeypatch):
    make_table = explain.cell_table
    monkeypatch.setattr(
        explain,
        "cell_table",
        lambda *a, **k: make_table(*a, **k).with_columns(pl.selectors.float() * pl.int_range(pl.len())),
    )
    with pytest.raises(IvflowError, match="breaks its contract"):
        project.run()
    assert project.value("SELECT count(*) FROM _store.shapley") == 0
    assert "breaks its contract" in project.value("SELECT error FROM runs")
    monkeypatch.undo()
    assert project.ran()[0] == "explain"


def test_a_sentinel_value_is_flagged_rather_than_fatal(project):
    sentinel = pl.when(site="s07").then(999_999_999_999.0)
    project.write(readings().with_columns(sentinel.otherwise(name).alias(name) for name in "xyz"))
    assert project.run().outliers["unit"][:2].to_list() == ["s07", "s00"]


def test_a_crowd_of_outliers_that_reweighting_takes_back_is_warned_of(project):
    values = np.random.default_rng(0).normal(size=(500, 20))
    values[:100, 0] += 10
    project.write(pl.DataFrame(values).with_row_index("site")).run(
        "stability.refits=0", "latent.family=uniform", "fit.reweight=farness"
    )
    assert 'fit.reweight = "f"' in project.warnings()
    found = project.run("stability.refits=0", "detect.rule=fdr").outliers
    assert set(found["unit"]) >= set(map(str, range(100)))
    assert "reweight" not in project.warnings()


def test_a_report_that_cannot_be_written_warns_and_the_run_counts(done):
    ended = done.cli("run", "--direct", "--set", "report.path=data.csv/report.html")
    assert ended.status == 0
    assert "warning: run 2 is stored, but its report was not written" in ended.err


def test_a_stage_that_fails_still_gives_its_warnings(project):
    done = project.write(readings(units=4).with_columns(flat=1.5)).cli("run", "--direct")
    assert done.status == 2
    assert 'warning: variable "flat" is left out' in done.err
    assert "too few units" in done.err
