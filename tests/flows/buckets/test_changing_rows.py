"""A database is asked for its recent rows, and for the older ones that have changed."""

import sqlite3
from contextlib import closing

import polars as pl
import pytest

from tests.fleet import day, during, machines, scaled
from tests.nights import NIGHTLY, RECORDS, assert_intervals, between, label, scored_by

FIRST_FETCHED = "SELECT min(time::TIMESTAMP) FROM records"


@pytest.fixture
def table(empty):
    """A function that puts these records in the table, and runs."""
    empty.configure(NIGHTLY.replace('paths = ["*.csv"]', 'database = "db.sqlite"\nquery = "SELECT * FROM t"'))

    def run(records, **options):
        with closing(sqlite3.connect(empty.folder / "db.sqlite")) as connection, connection:
            connection.executescript("DROP TABLE IF EXISTS t; CREATE TABLE t (host, time, cpu, temp)")
            connection.executemany(
                "INSERT INTO t VALUES (?, ?, ?, ?)", records.cast({"time": pl.String}).rows()
            )
        empty.run(**options)

    return run


@pytest.mark.slow
def test_a_new_entity_with_a_history_and_a_corrected_old_row_are_taken_in(empty, table):
    table(between(0, 40).filter(pl.col("host") != "web-2"))
    table(between(0, 41))
    assert empty.value("SELECT count(*) FROM scores WHERE entity = 'web-2'") == 41
    corrected = between(0, 41, scaled(RECORDS, during("web-0", 5.5, 0.01), 5))
    table(corrected)
    assert_intervals(empty, corrected)
    assert scored_by(empty, 3) == [label("web-0", 5)]
    assert empty.value("SELECT count(*) FROM records") < corrected.height * 0.6


@pytest.mark.slow
def test_an_entity_that_stops_does_not_make_later_queries_longer(empty, table):
    records = machines(62, hosts=3, hours=2).filter(~during("web-2", 20, 50))
    for end in (21, 60, 61, 62):
        table(between(0, end, records))
    assert day(50) <= empty.value(FIRST_FETCHED) <= day(54)
    assert_intervals(empty, records)


@pytest.mark.slow
def test_deleted_old_rows_stay_and_forgotten_or_forced_ones_are_fetched(empty, table):
    table(between(0, 40))
    table(between(10.5, 41))
    assert_intervals(empty, between(0, 41))
    empty.cli("forget", "--from", day(20).date(), "--to", day(21).date())
    empty.run()
    assert_intervals(empty, between(0, 41))
    empty.run(force=True, since=str(day(25).date()), until=str(day(25).date()))
    assert (len(scored_by(empty, 4)), empty.value(FIRST_FETCHED)) == (3, day(23))
