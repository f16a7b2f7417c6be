"""A lasting change of level, in hourly buckets with a daily season."""

import numpy as np
import pytest

from ivcore import IMCD, Baseline, IntervalData

STEP, SETTLED = 30 * 24, 44 * 24


def flagged(factor, added, days, amplitude):
    rng, hours = np.random.default_rng(0), np.arange(days * 24)
    level = 100 * (1 + amplitude * np.sin(hours * np.pi / 12))
    values = level[:, None] * (1 + rng.normal(0, 0.03, (len(hours), 6)))
    values[STEP:] = values[STEP:] * factor + added
    values[-1] *= 1.4
    data = IntervalData.from_records(values.reshape(-1, 1), hours.repeat(6))
    time = np.datetime64("2025-01-06T00") + hours
    residuals = Baseline().fit_transform(data, time=time)
    model = IMCD(shrinkage="auto", random_state=0).fit(residuals)
    return np.flatnonzero(model.detect(residuals, rule="alert").verdict != "regular").tolist()


@pytest.mark.parametrize("days", [37, 46, 80])
@pytest.mark.parametrize(
    ("factor", "added", "amplitude"), [(2, 0, 0.5), (0.4, 0, 0.5), (1, 80, 0.5), (2, 0, 0)]
)
def test_a_step_stands_out_for_14_days_and_then_only_a_later_fault_does(factor, added, amplitude, days):
    last = days * 24 - 1
    assert flagged(factor, added, days, amplitude) == [*range(STEP, min(SETTLED, last)), last]


@pytest.mark.parametrize("factor", [0.3, 100])
@pytest.mark.parametrize(("days", "hours"), [(37, 7 * 24 - 1), (80, 12)])
def test_a_larger_step_that_fills_much_of_the_history_hides_no_later_fault(factor, days, hours):
    assert flagged(factor, 0, days, 0.5) == [*range(STEP, STEP + hours), days * 24 - 1]
