import numpy as np
import pytest

from benchmarks import generated
from benchmarks.generated import calendar, flagged
from ivcore import IMCD, Baseline, DataError, Estimate, IntervalData


@pytest.fixture(scope="module")
def joint():
    """A model of residuals, where unit 0 has two wild cells and unit 1 a missing one."""
    data = generated.intervals(np.random.default_rng(0), 200, 4, correlation=0.8)
    lower, upper = data.lower.copy(), data.upper.copy()
    lower[0, [0, 2]] -= 20
    upper[0, 0] -= 20
    lower[1, 3] = np.nan
    residuals = Baseline().fit_transform(IntervalData.from_bounds(lower, upper), **calendar(200, 2))
    with pytest.warns(UserWarning, match="1 of 200 units have missing cells"):
        return IMCD(shrinkage="auto").fit(residuals), residuals


def offsets(model, residuals, row):
    return (
        np.r_[residuals.center[row], residuals.range[row]]
        - np.r_[model.estimate_.center, model.estimate_.range]
    )


def columns(variables):
    return [*variables, *(4 + j for j in variables)]


def test_cells_of_residuals_are_scored_and_expected_given_the_unflagged_ones(joint):
    model, residuals = joint
    cells, fitted = model.explain(residuals).cells(), model.estimate_._model
    assert cells.flagged[0].tolist() == [True, False, True, False]
    assert np.isnan(cells.score[1, 3])
    x = offsets(model, residuals, 0)

    def distance2(variables):
        chosen = columns(variables)
        return x[chosen] @ np.linalg.solve(fitted.joint[np.ix_(chosen, chosen)], x[chosen])

    assert cells.score[0, 1] == pytest.approx((distance2([1, 3]) - distance2([3])) / 2)
    for j, given in ((0, [1, 3]), (1, [3])):
        own, known = columns([j]), columns(given)
        mean = np.r_[fitted.center, fitted.range][own] + fitted.joint[np.ix_(own, known)] @ np.linalg.solve(
            fitted.joint[np.ix_(known, known)], x[known]
        )
        assert (cells.expected_lower[0, j], cells.expected_upper[0, j]) == pytest.approx(
            np.array(residuals._usual[0, j].bounds(*mean))
        )


def test_a_residual_leads_back_to_its_interval(joint):
    residuals = joint[1]
    lower, upper = residuals._usual.bounds(residuals.center, residuals.range)
    np.testing.assert_allclose([lower, upper], [residuals.source.lower, residuals.source.upper], atol=1e-9)


def test_stability_tells_a_sure_outlier_from_the_rest(joint):
    model, residuals = joint
    stability = model.stability(residuals, refits=20, rule="alert")
    assert (stability[0], stability[1:].max()) == (1, 0)


def test_a_model_of_residuals_refuses_plain_intervals(joint):
    with pytest.raises(DataError, match="through the Baseline"):
        joint[0].distance2(joint[1].source)


def test_auto_leaves_many_well_behaved_units_nearly_alone():
    data = generated.intervals(np.random.default_rng(0), 3000, 5)
    model = IMCD(shrinkage="auto").fit(data)
    plain = Estimate.of(data, model.support_)
    np.testing.assert_allclose(model.estimate_.center, plain.center, atol=1e-12)
    np.testing.assert_allclose(model.covariance_, plain.covariance, atol=0.02)
    assert model.support_.mean() > 0.94


def test_full_shrinkage_ignores_correlations():
    model = IMCD(shrinkage=1).fit(generated.intervals(np.random.default_rng(0), 100, 3, correlation=0.9))
    np.testing.assert_array_equal(model.correlation_, np.eye(3))


def test_there_may_be_more_variables_than_units_and_flat_ones_are_ordinary():
    rng = np.random.default_rng(0)
    center = rng.standard_normal((20, 40))
    center[:, 0] = 0.2 * (np.arange(20) % 9 == 5)
    center[3, 1:6] += 12
    data = IntervalData.from_bounds(center, center)
    model = IMCD(shrinkage="auto").fit(data)
    assert model.detect(data, rule="alert").outliers == [3]
    assert not model.apart_.any()
    assert np.flatnonzero(model.explain(data).cells().flagged[3]).tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("units", [{}, {"n_records": np.full(300, 9)}, calendar(300, 3)])
def test_a_unit_that_only_breaks_a_strong_correlation_is_flagged(units):
    rng = np.random.default_rng(0)
    center = generated.noise(rng, (300, 3), 0.98)
    center[0] = 1.5, -1.5, -1.5
    assert np.flatnonzero(
        flagged(IntervalData.from_centers(center, rng.normal(3, 0.3, (300, 3))), **units)
    ).tolist() == [0]


@pytest.mark.parametrize(("n", "p"), [(50, 1), (50, 40), (200, 8), (2000, 3)])
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.sampled(1)
def test_alert_is_silent_on_gaussian_data_and_sparing_on_heavy_tails(n, p, timed):
    rng, units = np.random.default_rng(n + p), calendar(n, 2) if timed else {}
    assert sum(flagged(generated.intervals(rng, n, p), **units).any() for _ in range(20)) <= 1
    assert np.mean([flagged(generated.intervals(rng, n, p, degrees=4), **units) for _ in range(20)]) <= 0.02


@pytest.mark.parametrize("shrinkage", [-0.1, 2, "some"])
def test_a_bad_shrinkage_is_refused(shrinkage):
    with pytest.raises(ValueError, match="shrinkage must be"):
        IMCD(shrinkage=shrinkage).fit(generated.intervals(np.random.default_rng(0), 30, 2))
