"""The library follows the habits of scikit-learn and pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold, cross_val_predict, train_test_split
from sklearn.pipeline import make_pipeline

from ivcore import IMCD, Baseline, DataError, IntervalData, example_data, plots

DATA = example_data()


def bounds_frame():
    sides = {"min": DATA.lower, "max": DATA.upper}
    columns = {f"{name}_{side}": sides[side][:, j] for side in sides for j, name in enumerate(DATA.variables)}
    return pd.DataFrame(columns, index=DATA.units)


@pytest.mark.parametrize("data", [DATA, Baseline().fit(DATA).residuals_])
def test_train_test_split_keeps_each_units_bounds(data):
    train, test = train_test_split(data, test_size=10, random_state=0)
    assert (type(test), len(train), len(test)) == (type(data), len(data) - 10, 10)
    assert sorted([*train.units, *test.units]) == sorted(data.units)
    assert test.lower.tolist() == [data.lower[data.row_of(unit)].tolist() for unit in test.units]


def test_indexing_takes_positions_slices_masks_labels_and_variables():
    for rows in (7, -len(DATA) + 7, slice(7, 8), [7], "site 7", np.arange(len(DATA)) == 7):
        assert DATA[rows].units == ("site 7",)
    assert DATA[:2, "dust"].upper.tolist() == DATA.upper[:2, [DATA.variables.index("dust")]].tolist()
    assert DATA[[]].shape == (0, DATA.n_variables)
    assert [each.units[0] for each in DATA] == list(DATA.units)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_records_may_have_several_unit_columns(frame):
    records = {"shop": ["a", "a", "b", "a"], "year": [2024, 2025, 2024, 2024], "x": [1.0, 2, 3, 4]}
    data = IntervalData.from_records(frame(records), ["shop", "year"], family="uniform")
    assert (data.units, data.variables) == (("a / 2024", "a / 2025", "b / 2024"), ("x",))
    assert data.upper.ravel().tolist() == [4, 2, 3]
    with pytest.raises(DataError, match='no column "yr"'):
        IntervalData.from_records(frame(records), ["shop", "yr"])
    with pytest.raises(DataError, match="position 1 has no unit label"):
        IntervalData.from_records(frame(records | {"shop": ["a", None, "b", "a"]}), ["shop", "year"])


@pytest.mark.parametrize(("rule", "mild"), [("farness", None), ("fdr", None), ("f", 0.8), ("chi2", 0.5)])
def test_the_constructors_rule_gives_the_verdicts_and_the_sign_of_the_decision(rule, mild):
    model = clone(IMCD(rule=rule, mild=mild)).fit(DATA)
    for data in (DATA, DATA[5:30]):
        flagged = IMCD().fit(DATA).detect(data, rule=rule, mild=mild).verdict != "regular"
        assert (model.predict(data) == -1).tolist() == flagged.tolist()
        assert (model.decision_function(data) < 0).tolist() == flagged.tolist()
    assert model.detect(DATA, rule="adjbox").mild == IMCD().fit(DATA).detect(DATA, rule="adjbox").mild


def test_a_frame_of_paired_bounds_goes_through_a_pipeline():
    frame = bounds_frame()
    pipeline = make_pipeline(SimpleImputer(), IMCD(rule="fdr")).set_output(transform="pandas")
    assert list(frame.index[pipeline.fit_predict(frame) == -1]) == ["site 7"]
    uniform = IntervalData.from_bounds(DATA.lower, DATA.upper)
    assert pipeline.score_samples(frame) == pytest.approx(-IMCD().fit(uniform).distance2_)
    assert cross_val_predict(pipeline, frame, cv=KFold(3), method="decision_function").argmin() == 7


def test_pairs_are_found_by_name_also_after_a_groupby():
    records = pd.DataFrame({"site": list("aabb"), "low_tide": [1, 2, 3, 5], "max_load": [4, 3, 2, 1]})
    data = IntervalData.from_pairs(records.groupby("site").agg(["max", "min"]))
    assert (data.units, data.variables) == (("a", "b"), ("low_tide", "max_load"))
    assert (data.lower.tolist(), data.upper.tolist()) == ([[1, 3], [3, 1]], [[2, 4], [5, 2]])
    with pytest.raises(DataError, match="these do not: ozone_min, size"):
        IMCD().fit(bounds_frame().drop(columns="ozone_max").assign(size=1))


def test_the_plot_of_pairs_has_each_unit_in_each_panel():
    rows = plots.pairs(DATA, IMCD(rule="fdr").fit(DATA).detect(DATA)).data["values"]
    p = DATA.n_variables
    assert len(rows) == len(DATA) * p * (p - 1) // 2
    first, second = DATA.variables[:2]
    panel = [row for row in rows if row["pair"] == f"{second} against {first}"]
    (odd,) = (row for row in panel if row["verdict"] != "regular")
    assert (odd["unit"], odd["left"], odd["top"]) == ("site 7", DATA.lower[7, 0], DATA.upper[7, 1])
    assert all(0 < row["x"] < row["x2"] < 1 and p - 2 < row["y"] < row["y2"] < p - 1 for row in panel)
    assert max(panel, key=lambda row: row["y2"]) is max(panel, key=lambda row: row["top"])
