import re

import polars as pl
import pytest

from tests.support import BASIC, readings

col = pl.col


def planted(**changes):
    """Regular sites; s01 starts as a typical one, and has its columns changed."""
    records = readings(units=120, each=40, odd=[])
    own = col("site") == "s01"
    records = records.with_columns(
        pl.when(own).then(col(x) - col(x).filter(own).mean()).otherwise(x) for x in "xyz"
    )
    return records.with_columns(
        pl.when(own).then(new).otherwise(name).alias(name) for name, new in changes.items()
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (col("y") + 9, "higher than expected"),
        (col("y") - 9, "lower than expected"),
        (col("y") * 15, "wider than expected"),
        (col("y").abs() * 20, "higher and wider than expected"),
    ],
)
@pytest.mark.sampled(1)
def test_the_words_name_what_was_done_to_the_variable(project, change, words):
    project.write(planted(y=change)).run("stability.refits=0")
    assert project.value("SELECT text FROM explanations WHERE unit = 's01'").endswith(f"Its y is {words}.")


def test_a_stuck_sensor_is_narrow(project):
    records = readings(units=80, each=200, odd=[]).with_columns(
        y=pl.int_range(pl.len()) % 200 / 20 + col("y") / 9
    )
    project.write(records.with_columns(y=pl.when(site="s01").then(5.0).otherwise("y"))).run(
        "stability.refits=0"
    )
    assert re.search(
        r"y +\+[\d,.]+ +is always 5\.\d+;.* Narrower than expected", project.cli("explain", "s01").out
    )


def test_every_figure_is_a_stored_one(done):
    done.configure(BASIC + "[variables]\nv = '-ln(x + 10)'\ny = 'y'\nz = 'y + z'").run()
    told = done.cli("explain", "s00").out
    row = done.sql("""
        SELECT s.distance2, value, lower, upper, expected_lower, expected_upper,
               b.center - b.range / 2 AS typical,
               (SELECT distance2 FROM cutoffs WHERE verdict = 'extreme') AS cutoff
        FROM scores s JOIN shapley USING (unit) JOIN intervals USING (unit, variable)
        JOIN cells USING (unit, variable) JOIN barycenter b USING (variable)
        WHERE unit = 's00' AND variable = 'v'
    """).row(0, named=True)
    assert told.startswith(
        "s00 is an extreme outlier: distance {distance2:.1f}, cutoff {cutoff:.1f}; flagged in 100".format(
            **row
        )
    )
    assert "v  +{value:.1f}  spans {lower:.2f} to {upper:.2f}; typical is {typical:.2f}".format(**row) in told
    assert "suggest {expected_lower:.2f} to {expected_upper:.2f}".format(**row) in told
    x = readings().filter(site="s00")["x"]
    assert f"measured as -ln(x + 10); in the source, x is {x.max()} and {x.min()} at these bounds" in told
    assert f"lower bound: data.csv:{x.arg_max() + 2}\n" in told
    assert "Strongest interaction" not in told
    unit, first, second, value = done.rows(
        "SELECT unit, variable_a, variable_b, value FROM interactions JOIN scores USING (unit)"
        " WHERE variable_a < variable_b ORDER BY abs(value) / distance2 DESC"
    )[0]
    assert f"Strongest interaction: {first} and {second} ({value:+.1f})" in done.cli("explain", unit).out
    assert told.endswith("Earlier: extreme in run 1.\n")
    assert "measured as" not in done.cli("explain", "s00", "--run", 1).out


def test_the_view_has_a_text_for_each_flagged_unit_and_no_other(finished):
    assert finished.rows("SELECT unit, verdict FROM explanations") == finished.rows(
        "SELECT unit, verdict FROM outliers"
    )


def test_a_regular_unit_is_explained_too(finished):
    unit = finished.value("SELECT unit FROM scores WHERE rank = 40")
    assert re.match(
        rf"{unit} is regular: distance .*\nNo variable stands out\.\n", finished.cli("explain", unit).out
    )


def test_missing_cells_are_named(project):
    gaps = (
        pl.when(col("site").is_in(sites)).then(None).otherwise(x).alias(x)
        for x, sites in {"x": ["s02"], "y": ["s00", "s02"], "z": ["s02"]}.items()
    )
    project.write(readings().with_columns(gaps)).run()
    assert (
        "It has no values for y; with them, its distance could only be larger."
        in project.cli("explain", "s00").out
    )
    assert "It has no values, so nothing can be said of it." in project.cli("explain", "s02").out


def test_a_typo_gets_the_nearest_name_and_another_case_is_understood(finished):
    refused = finished.cli("explain", "s0O'{}")
    assert refused.status == 2
    assert 'did you mean "s0' in refused.err
    assert finished.cli("explain", " S00").out.startswith("s00 is an extreme outlier")
    assert finished.cli("explain", "s00", "--run", 7).status == 2


def test_explaining_loads_no_data_library(finished):
    imported = finished.shell("explain", "s00", PYTHONPROFILEIMPORTTIME="1").err
    assert "duckdb" in imported
    assert [name for name in ("prefect", "polars", "numpy", "pandera") if f" {name}\n" in imported] == []
