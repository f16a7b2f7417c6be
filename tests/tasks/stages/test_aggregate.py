import numpy as np
import pandas as pd
import polars as pl
import pytest

from ivflow import InputError
from tests.support import BASIC, aggregated, readings

INTERVALS = "[source]\npaths = 'data.csv'\n"


def bounds():
    ends = [end for x in "xyz" for end in (pl.min(x).alias(f"{x}_min"), pl.max(x).alias(f"{x}_max"))]
    return readings().group_by("site", maintain_order=True).agg(ends)


def stored(project):
    return project.rows("SELECT unit, variable, lower, upper FROM intervals ORDER BY ALL")


def test_bounds_are_the_extreme_values_inside_the_trim_quantiles(project):
    project.run("aggregate.trim=[0.1, 0.8]")
    values = readings().filter(site="s03")["y"].to_numpy()
    low, high = np.quantile(values, [0.1, 0.8])
    inside = values[(values >= low) & (values <= high)]
    found = project.rows(
        "SELECT lower, upper, n_records FROM intervals WHERE unit = 's03' AND variable = 'y'"
    )
    assert found == [(inside.min(), inside.max(), 12)]


def test_results_that_are_not_finite_are_missing_and_counted(project):
    project.write(readings().with_columns(w=pl.int_range(pl.len()) % 12 * (pl.col("x").abs() + 1)))
    project.configure(BASIC + "[variables]\nx = 'X'\nlog = 'ln(w)'").run()
    assert project.column("SELECT DISTINCT n_records FROM intervals WHERE variable = 'log'") == [11]
    assert "among 480 records: 40 in log" in project.warnings()


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("xx + 1", 'no column "xx"'),
        ("x +", "syntax error"),
        ("x, y", "not a single expression"),
        ("x FROM other", "not a single expression"),
        ("x - avg(x)", '"x" is outside an aggregate'),
        ("sum(avg(x))", "aggregate inside sum"),
        ("approx_quantile(x, 0.5)", "quantile_cont"),
        ("sum(x + random())", "more than the record"),
        ("max(site)", "not a number"),
        ("sum(site)", r"No function matches .*sum\(VARCHAR\)"),
        ("x - avg(x) OVER ()", "more than the record"),
        ("x + (SELECT 1)", "more than the record"),
        ("x + random()", "more than the record"),
        ("x + epoch(get_current_timestamp())", "more than the record"),
        ("epoch(age(to_timestamp(x)))", "more than the record"),
        ("nosuch(x)", "nosuch does not exist"),
        ("site", "not a number"),
        ("1", "uses no column"),
    ],
)
def test_a_bad_expression_names_its_variable(project, expression, cause):
    with pytest.raises(InputError, match=f"variables.v: .*{cause}"):
        project.configure(f"{BASIC}[variables]\nv = '{expression}'").run()


def test_paired_columns_are_intervals(empty, finished):
    empty.configure(INTERVALS).write(bounds()).run()
    assert stored(empty) == stored(finished)
    assert empty.column("SELECT DISTINCT family FROM latent") == ["uniform"]


def test_a_decreasing_expression_swaps_the_bounds(empty):
    empty.configure(INTERVALS + "[variables]\nv = '-x'").write(bounds()).run()
    expected = bounds().select(-pl.col("x_max"), -pl.col("x_min")).rows()
    assert empty.rows("SELECT lower, upper FROM intervals ORDER BY unit") == expected


def test_reversed_bounds_name_the_unit_and_variable(empty):
    wrong = bounds().with_columns(y_min=pl.when(site="s02").then(99.0).otherwise("y_min"))
    with pytest.raises(
        InputError, match=r'data.csv, line 4: unit "s02" has a lower bound above its upper for "y"'
    ):
        empty.configure(INTERVALS).write(wrong).run()


def test_a_unit_given_twice_names_both_lines(empty):
    with pytest.raises(InputError, match=r'line 42: unit "s00" has intervals already, at data.csv, line 2'):
        empty.configure(INTERVALS).write(bounds().vstack(bounds()[:1])).run()


def test_reused_records_keep_their_types(project):
    project.write(readings().with_columns(z=pl.duration(seconds=pl.col("z").abs() * 100)), "data.parquet")
    project.configure(BASIC.replace("csv", "parquet") + "[variables]\nwait = 'epoch(z)'")
    first = aggregated(project)
    assert aggregated(project, from_stage="aggregate") == first


def test_a_source_whose_name_starts_like_the_databases_is_read(project):
    assert len(aggregated(project.configure("database = 'data'\n" + BASIC))) == 120


def test_a_pandas_frame_with_a_fixed_offset_is_bucketed_as_written(empty):
    times = pd.to_datetime(["2021-03-01T00:30+01:00", "2021-03-02T00:30+01:00"])
    found = aggregated(
        empty.configure("source.time = 't'"), frame=pd.DataFrame({"t": times, "x": [1.5, 2.5]})
    )
    assert found == [("2021-03-01", "x", 1.5, 1.5), ("2021-03-02", "x", 2.5, 2.5)]
