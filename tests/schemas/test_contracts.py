import polars as pl
import pytest

from _ivflow.schemas.contracts import validate
from ivflow import IvflowError

col = pl.col


@pytest.mark.parametrize(
    ("table", "damage", "broken"),
    [
        ("intervals", {"lower": col("upper") + 1}, "lower ≤ upper"),
        ("intervals", {"upper": pl.lit(float("inf"))}, "upper is finite"),
        ("intervals", {"unit": pl.lit("same")}, "unique"),
        ("intervals", {"lower": col("lower").cast(pl.String)}, "'lower' to have type Float64"),
        ("shapley", {"distance2": col("distance2") * 1.01}, "the values sum to the distance"),
        ("shapley", {"range_part": col("range_part") + 1}, "the parts sum to the value"),
        ("distances", {"distance2": -col("distance2")}, "distances ≥ 0"),
        ("verdicts", {"verdict": pl.lit("odd")}, "the verdict is known"),
        ("verdicts", {"rank": col("rank") + 1}, "ranks are 1 to n"),
        ("verdicts", {"unit": pl.when(col("rank") > 1).then("unit")}, "contract: unit has a value"),
        ("latent", {"mean": pl.lit(float("nan"))}, "contract: mean has a value"),
        ("latent", {"mean": col("mean") + 2}, "second moment"),
        ("covariance", {"covariance": -col("covariance")}, "variances are positive"),
    ],
)
def test_a_table_that_means_nonsense_is_refused(finished, table, damage, broken):
    stored = finished.sql(f"SELECT * EXCLUDE (output_id) FROM _store.{table}")
    validate(table, stored)
    with pytest.raises(IvflowError, match=broken):
        validate(table, stored.with_columns(**damage))
