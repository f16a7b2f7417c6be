"""Each awkward case, through the library and through `ivflow run`."""

import warnings
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

from ivcore import IMCD, DataError, IntervalData
from ivflow import InputError

NAMES = list("abcdef")


@dataclass
class Outcome:
    distance2: np.ndarray
    verdict: np.ndarray
    in_fit: np.ndarray
    stability: np.ndarray
    shapley: dict
    cutoffs: list
    warnings: str

    def top(self, row):
        return max(self.shapley, key=lambda name: self.shapley[name][row])


def in_library(project, lower, upper, swap):
    units = [f"u{row:03}" for row in range(len(lower))]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = IntervalData.from_bounds(
            lower, upper, units=units, variables=NAMES[: lower.shape[1]], swap=swap
        )
        model = IMCD().fit(data)
        found, explanation = model.detect(data), model.explain(data)
        stability = model.stability(data, refits=10)
    assert np.isfinite(explanation.cells().expected_upper[~explanation.data.missing]).all()
    return Outcome(
        found.distance2,
        found.verdict,
        model.support_,
        stability,
        dict(zip(explanation.variables, explanation.values.T, strict=True)),
        [(each.rule, each.kept) for each in (found.mild, found.extreme)],
        "\n".join(str(warning.message) for warning in caught),
    )


def in_pipeline(project, lower, upper, swap):
    columns = {"unit": [f"u{row:03}" for row in range(len(lower))]}
    for name, low, high in zip(NAMES, lower.T, upper.T, strict=False):
        columns |= {f"{name}_min": low, f"{name}_max": high}
    project.configure("[source]\npaths = 'data.csv'").write(pl.DataFrame(columns, nan_to_null=True))
    project.run("stability.refits=10", f"aggregate.swap_bounds={str(swap).lower()}")
    scores = project.sql("SELECT distance2, verdict, in_fit, stability FROM scores ORDER BY unit")
    values = project.sql("""
        PIVOT (FROM scores LEFT JOIN shapley USING (unit)) ON variable USING first(value)
        GROUP BY unit ORDER BY unit
    """)
    wrong = """
        FROM shapley FULL JOIN (
            SELECT unit, variable_a AS variable, sum(value) AS total, sum(abs(value)) AS size
            FROM interactions GROUP BY ALL
        ) USING (unit, variable)
        WHERE NOT coalesce(abs(total - value) <= 1e-6 * size + 1e-9, false)
    """
    assert project.rows(wrong) == []
    return Outcome(
        *(column.to_numpy() for column in scores),
        {column.name: column.to_numpy() for column in values.drop("unit")},
        project.rows("SELECT rule, distance2 FROM cutoffs"),
        project.warnings(),
    )


@pytest.fixture(params=[in_library, in_pipeline])
def analyse(request, empty):
    def run(center, width, swap=False):
        outcome = request.param(empty, center - width / 2, center + width / 2, swap)
        assert np.isfinite([outcome.distance2, outcome.stability]).all()
        np.testing.assert_allclose(
            np.nansum(list(outcome.shapley.values()), axis=0), outcome.distance2, 1e-6, 1e-9
        )
        return outcome

    return run


def sample(n=80, p=3):
    """Centres and ranges; the first unit is far off in "a"."""
    rng = np.random.default_rng(1)
    center = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    center[0, 0] += 30
    return center, rng.gamma(4, 0.4, size=(n, p))


def refused(message):
    return pytest.raises((DataError, InputError), match=message)


@pytest.mark.sampled(1)
def test_units_with_missing_cells_are_scored_on_what_they_have_and_change_nothing(analyse):
    center, width = sample()
    clean = analyse(center, width)
    extra = center[:4].copy()
    extra[0, 1] = extra[1, 0] = extra[2, :2] = extra[3] = np.nan
    found = analyse(np.vstack([center, extra]), np.vstack([width, width[:4]]))
    np.testing.assert_allclose(found.distance2[:80], clean.distance2)
    assert found.cutoffs == clean.cutoffs
    assert not found.in_fit[80:].any()
    assert (found.distance2[80:] < clean.distance2[:4]).all()
    assert (found.verdict[80], found.stability[80], found.distance2[83]) == ("extreme", 1, 0)
    kept = np.flatnonzero(clean.in_fit)
    c, r = center[:, 2] - center[kept, 2].mean(), width[:, 2] - width[kept, 2].mean()
    alone = c**2 + r**2 / 12
    assert found.distance2[82] == pytest.approx(alone[2] / alone[kept].mean())
    assert "4 of 84 units have missing cells" in found.warnings


@pytest.mark.parametrize(
    ("fourth", "reason"),
    [
        (
            lambda c, r: (np.where(np.arange(80) < 50, np.nan, c[:, 0] ** 2), r[:, 0]),
            "it is missing for 50 of 80",
        ),
        (lambda c, r: (np.full(80, 0.1), np.full(80, 0.3)), "it is the same for all units"),
        (lambda c, r: (np.zeros(80), np.zeros(80)), "it is the same for all units"),
        (lambda c, r: (1.8 * c[:, 1] + 32, 1.8 * r[:, 1]), 'it is a linear copy of "b"'),
        (lambda c, r: (100 - c[:, 1], r[:, 1]), 'it is a linear copy of "b"'),
        (lambda c, r: (c[:, 0] + c[:, 2], r[:, 0] + r[:, 2]), 'it is a linear copy of "a", "c"'),
    ],
    ids=["mostly missing", "constant", "zeros", "rescaled", "reversed", "sum"],
)
@pytest.mark.sampled(1)
def test_a_useless_variable_is_left_out_by_name(analyse, fourth, reason):
    center, width = sample()
    clean = analyse(center, width)
    found = analyse(
        *(np.column_stack(pair) for pair in zip((center, width), fourth(center, width), strict=True))
    )
    np.testing.assert_allclose(found.distance2, clean.distance2)
    assert list(found.shapley) == ["a", "b", "c"]
    assert f'variable "d" is left out: {reason}' in found.warnings


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
@pytest.mark.sampled(2)
def test_units_that_leave_a_shared_interval_are_extreme_for_that_variable(analyse, scale):
    center, width = sample()
    center[:70, 1] = width[:70, 1] = 0
    center[70], width[70] = [0, 1e-4, 0], [1.5, 0, 1.5]
    found = analyse(center * scale, width * scale)
    assert '70 of 80 units have the same interval for "b"' in found.warnings
    assert [(found.verdict[row], found.top(row), found.in_fit[row]) for row in range(70, 80)] == [
        ("extreme", "b", False)
    ] * 10
    assert (found.verdict[0], found.top(0)) == ("extreme", "a")
    assert found.cutoffs[1][1] < 30
    assert (found.verdict[:70] == "regular").mean() > 0.8


def test_two_sparse_variables_each_flag_their_own_exceptions(analyse):
    center, width = sample(p=4)
    center[15:, 1] = width[15:, 1] = center[:65, 2] = width[:65, 2] = 0
    found = analyse(center, width)
    assert [found.top(row) for row in (*range(1, 15), *range(65, 80))] == ["b"] * 14 + ["c"] * 15
    assert set(found.verdict[:15]) == set(found.verdict[65:]) == {"extreme"}


def test_units_that_leave_a_hyperplane_are_extreme_for_its_variables(analyse):
    center, width = sample(p=4)
    for table in (center, width):
        table[:68, 3] = table[:68, 1] + 2 * table[:68, 2]
    found = analyse(center, width)
    assert '68 of 80 units obey a linear relation among "b", "c", "d"' in found.warnings
    assert set(found.verdict[68:]) == {"extreme"}
    assert not found.in_fit[68:].any()
    assert all(found.top(row) != "a" for row in range(68, 80))
    assert (found.verdict[0], found.top(0)) == ("extreme", "a")
    assert found.distance2[found.in_fit].mean() == pytest.approx(3)


def test_duplicated_rows_are_regular_and_the_others_extreme(analyse):
    center, width = sample()
    center[10:], width[10:] = center[10], width[10]
    assert analyse(center, width).verdict.tolist() == ["extreme"] * 10 + ["regular"] * 70


def test_all_zeros_are_refused(analyse):
    with refused('no variable is left to fit .*"a": it is the same for all units'):
        analyse(np.zeros((30, 2)), np.zeros((30, 2)))


@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.sampled(2)
def test_too_few_units_say_how_many_are_needed(analyse, n):
    with refused(f"too few units: {n} for 3 variables, where at least 7 are needed"):
        analyse(*sample(n))


@pytest.mark.parametrize("n", [7, 14])
@pytest.mark.sampled(1)
def test_few_units_run_with_a_warning(analyse, n):
    found = analyse(*sample(n))
    assert f"only {n} units for 3 variables" in found.warnings
    assert found.distance2.argmax() == 0


def test_one_variable_runs(analyse):
    found = analyse(*sample(p=1))
    assert (found.verdict[0], found.warnings) == ("extreme", "")


@pytest.mark.sampled(1)
def test_tiny_huge_and_offset_values_give_the_same_distances(analyse):
    center, width = (np.round(table * 1024) / 512 for table in sample())  # so that the offset rounds nothing
    clean = analyse(center, width)
    scale = np.array([1e-9, 1e12, 1])
    found = analyse(center * scale + [0, 0, 1.7e9], width * scale)
    np.testing.assert_allclose(found.distance2, clean.distance2, rtol=1e-5)
    assert (found.verdict.tolist(), found.warnings) == (clean.verdict.tolist(), "")


@pytest.mark.parametrize("sentinel", [999_999_999, 9.97e36, 1.7e308])
@pytest.mark.sampled(2)
def test_a_sentinel_value_is_an_outlier_and_overflows_nothing(analyse, sentinel):
    center, width = sample()
    center[5] = sentinel
    found = analyse(center, width)
    assert (found.distance2.argmax(), found.verdict[5], found.verdict[0]) == (5, "extreme", "extreme")
    assert list(found.shapley) == ["a", "b", "c"]


def test_mostly_equal_distances_fall_back_to_chi2(analyse):
    center = np.array([[-1.0]] * 19 + [[1.0]] * 19 + [[-30.0], [30.0]])
    found = analyse(center, np.zeros_like(center))
    assert [rule for rule, _ in found.cutoffs] == ["chi2", "chi2"]
    assert "chi2" in found.warnings
    assert found.verdict.tolist() == ["regular"] * 38 + ["extreme"] * 2


@pytest.mark.sampled(1)
def test_reversed_bounds_are_named_or_swapped(analyse):
    center, width = sample()
    clean = analyse(center, width)
    width[7, 2] *= -1
    with refused('unit "u007" has .* lower bound above its upper .*"c"'):
        analyse(center, width)
    np.testing.assert_allclose(analyse(center, width, swap=True).distance2, clean.distance2)
