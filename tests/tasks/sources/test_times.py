from datetime import UTC, date, datetime, timedelta

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _ivflow.config.source import Source
from _ivflow.tasks.sources.values.times import AmbiguousDates, date_order, first_ambiguous, survey, to_times

DAY, AFTERNOON = datetime(2021, 3, 1), datetime(2021, 3, 1, 14, 30)
fuzz = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def read(cells, **options):
    source, values = Source(time="t", **options), pl.Series("t", cells)
    counts = survey(values[:1], source) + survey(values[1:], source)
    times = to_times(values, date_order(counts, source), source)
    assert (times.dtype, times.name, len(times)) == (pl.Datetime("us"), "t", len(values))
    assert times.count() <= counts["times"] <= counts["filled"]
    return times.to_list()


SPELLINGS = {
    DAY: "2021-03-01|2021/3/1|2021.03.01|1 Mar 2021|March 1, 2021|01-Mar-21|Monday, 1st March 2021|2021-03"
    "|Mar 2021|03/2021|01MAR2021|20210301|44256|2021-02-28 24:00|Mar. 1, 2021 12:00 AM|202103|2021-Mar-01",
    AFTERNOON: "2021-03-01T14:30|2021-03-01 14:30:00.000|2021-03-01T14:30:00Z|2021-03-01 14:30:00+05:30"
    "|2021-03-01 14:30-08|Mon, 01 Mar 2021 14:30:00 GMT|March 1, 2021 at 2:30 p.m.|20210301T143000Z"
    "|44256,604166|44256.604167|1614609000|1614609000000|202103011430|Mon Mar  1 14:30:00 2021"
    "|01/Mar/2021:14:30:00 +0000|2021-03-01 14h30|1 Mar 21 14:30|2021-03-01 14:30:00 UTC",
}


@pytest.mark.parametrize(
    ("time", "cell"), [(t, c) for t, cells in SPELLINGS.items() for c in cells.split("|")]
)
def test_a_spelling_is_read_alone_and_among_others(time, cell):
    assert read([cell]) == [time]
    assert read(["1999-12-31", f" {cell} ", "n/a", None]) == [datetime(1999, 12, 31), time, None, None]


def test_what_is_no_time_is_null():
    cells = ["2021-02-30", "2021-03-01 25:00", "2021-03-01 24:01", "2021-03-01 13:00 pm", "Mar 21", "14:30"]
    cells += ["12", "2021", "10.2020", "soon", "1/2", "2021-13-01", "2021-03-01 10:61", "Mar 21 14:30"]
    assert read(cells) == [None] * len(cells)
    assert read([True, None]) == [None, None]


def test_typed_columns_and_numbers():
    for cell in (date(2021, 3, 1), DAY, 44256, 44256.0, 20210301, 20210301.0, 1614556800, 1614556800e3):
        assert read([cell, None]) == [DAY, None]
    assert read([2021030114, 2021030100]) == [DAY.replace(hour=14), DAY]


def test_one_date_proves_the_order_for_the_whole_column():
    assert read(["01/03/2021", "13/03/2021"])[0] == DAY
    assert read(["3/1/21 2:30 PM", "3/13/21"])[0] == AFTERNOON
    assert read([f"{day:02}.03.21" for day in range(1, 29)])[0] == DAY
    assert read(["03/03/2021"]) == [datetime(2021, 3, 3)]


@pytest.mark.parametrize(
    "cells", [["01/03/2021", "2021-03-13"], ["13/03/2021", "03/13/2021"], ["21-03-15", "21-03-16"]]
)
def test_the_order_is_never_guessed(cells):
    with pytest.raises(AmbiguousDates):
        read(cells)


def test_settings_decide():
    assert first_ambiguous(pl.Series([None, "03/03/2021", "01/03/2021"])) == 2
    for cell, order in {"01/03/21": "dmy", "03/01/21": "mdy", "21/03/01": "ymd"}.items():
        assert read([cell], date_order=order) == [DAY]
    assert read(["2021-01-03", "x"], time_format="%Y-%d-%m") == [DAY, None]
    assert read(["2021 060 15:30+0100"], time_format="%Y %j %H:%M%z", timezone="UTC") == [AFTERNOON]


def test_instants_are_converted_and_clock_changes_lose_nothing():
    for cell in ("2021-03-01T05:30:00Z", "2021-03-01 00:30-05:00", 1614576600, "1 Mar 2021 6:30 CET"):
        assert read([cell], timezone="Asia/Tokyo") == [AFTERNOON]
    zoned = pl.Series([datetime(2021, 3, 1, 5, 30, tzinfo=UTC)])
    assert read(zoned, timezone="Asia/Tokyo") == read(zoned.dt.convert_time_zone("Asia/Tokyo")) == [AFTERNOON]
    skipped_and_repeated = [datetime(2021, 3, 28, 1, 30), datetime(2021, 10, 31, 1, 30)]
    assert read([str(t) for t in skipped_and_repeated], timezone="Europe/Lisbon") == skipped_and_repeated
    assert read(["2021-03-01 14:30 IST"], timezone="UTC") == [None]


PIECES = [
    *"0123456789-/.,: TZ+e٣",
    "2021",
    "12",
    "31",
    "Mar",
    "pm",
    "9" * 20,
    "2021-03-01",
    "1/2/21",
    "24:00",
]


@fuzz
@given(
    st.lists(st.text() | st.lists(st.sampled_from(PIECES), max_size=9).map("".join), min_size=1, max_size=40)
    | st.lists(st.floats(), min_size=1),
    st.sampled_from([{}, {"timezone": "Europe/Lisbon"}, {"date_order": "ymd"}, {"time_format": "%d%d%"}]),
)
def test_anything_ends_in_times_or_our_error(cells, options):
    try:
        read(cells, **options)
    except AmbiguousDates:
        first_ambiguous(pl.Series(cells))


@fuzz
@given(
    st.lists(st.integers(0, 50_000_000), min_size=1, max_size=20),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%a %d %B %Y"]),
    st.sampled_from([" %H:%M", "T%H:%M:%S", " %I:%M %p", " %H:%M:%S.%f+0200"]),
)
def test_written_times_come_back_or_are_called_ambiguous(minutes, day, clock):
    times = [datetime(1970, 1, 1) + timedelta(minutes=count) for count in minutes]
    cells = [time.strftime(day + clock) for time in times]
    try:
        assert read(cells) == times
    except AmbiguousDates:
        assert read(cells, date_order=day[1::3].lower()) == times
