from datetime import datetime

import polars as pl
import pytest

from _ivflow.config.source import bucket_size
from _ivflow.tasks.sources.values.buckets import bucket_labels


@pytest.mark.parametrize(
    ("every", "label"),
    [
        ("15m", "2023-11-05 14:45"),
        ("90 minutes", "2023-11-05 13:30"),
        ("120m", "2023-11-05 14:00"),
        ("1h", "2023-11-05 14:00"),
        ("6h", "2023-11-05 12:00"),
        ("1d", "2023-11-05"),
        ("1w", "2023-10-30"),
        ("1mo", "2023-11"),
        ("3mo", "2023-10"),
        ("quarter", "2023-Q4"),
        ("2q", "2023-Q3"),
        ("1y", "2023"),
        ("10y", "2020"),
    ],
)
def test_a_bucket_is_named_by_its_start(every, label):
    times = pl.Series([datetime(2023, 11, 5, 14, 59), None])
    assert bucket_labels(times, every).to_list() == [label, None]
    assert bucket_labels(times[1:], every).to_list() == [None]


@pytest.mark.parametrize(("every", "cause"), [("7m", "divide a day"), ("1M", "minutes or months")])
def test_an_uneven_or_unclear_size_is_refused(every, cause):
    with pytest.raises(ValueError, match=cause):
        bucket_size(every)
