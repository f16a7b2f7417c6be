from datetime import date, datetime

import numpy as np
import polars as pl
import pytest

from _ivflow.tasks.stages.baseline import holiday_hint as module
from _ivflow.tasks.stages.baseline.holidays import public_holidays
from tests.support import CASES

DAYS = pl.datetime_range(datetime(2023, 1, 1), datetime(2024, 12, 31), "1d", eager=True)
DAY = pl.col("bucket").dt
CHRISTMAS = (DAY.month() == 12) & (DAY.day() == 25)


def hint(flagged):
    return module.holiday_hint(DAYS.to_frame("bucket").with_columns(flagged=flagged))


def test_the_country_is_named():
    days = list(public_holidays("FR", date(2023, 1, 1), date(2024, 12, 31)))
    assert 'baseline.holidays = "FR"' in hint(DAY.date().is_in(days) | (DAY.ordinal_day() == 50))


@pytest.mark.parametrize(
    "flagged",
    [
        DAY.day() == 1,
        DAY.weekday() == 7,
        CHRISTMAS | pl.Series(np.random.default_rng(0).random(len(DAYS)) < 0.01),
    ],
    ids=["firsts", "Sundays", "chance"],
)
def test_other_patterns_suggest_nothing(flagged):
    assert hint(flagged) is None


def test_ordinary_flags_cost_no_search(monkeypatch):
    monkeypatch.delattr(module, "_best_country")
    assert hint(DAY.day() == 13) is None


def test_a_run_suggests_the_key_until_it_is_set(empty):
    empty.write((CASES / "life/holidays.csv").read_bytes())
    empty.configure(
        '[source]\npaths = "data.csv"\ntime = "date"\n[baseline]\n'
        '[detect]\nrule = "alert"\n[fit]\nshrinkage = "auto"'
    )
    empty.run(to_stage="detect")
    assert 'baseline.holidays = "US"' in empty.warnings()
    empty.run("baseline.holidays=US", to_stage="detect")
    assert "public holidays" not in empty.warnings()
