"""A database is asked for its recent rows, and for the older days that have changed."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import duckdb
import polars as pl
import pytest
import sqlalchemy

from _ivflow.config.settings import Settings
from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.schemas.notes import Scan
from _ivflow.tasks.sources.databases.subquery import Subquery, spans_to_fetch
from _ivflow.tasks.sources.files import Wanted
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.values.times import to_times
from tests import mariadb, postgres

END = datetime.max


def day(number):
    return datetime(2024, 1, 1) + timedelta(days=number)


SINCE = day(190)
RECENT = list(range(188, 200))


@dataclass
class Database:
    kind: str
    address: str
    execute: object
    folder: object

    def fill(self, time_type="TIMESTAMP", spell=lambda time: f"'{time}'"):
        """Row i is at noon on day i."""
        rows = (f"({i}, {spell(day(i + 0.5))}, 'a', {i / 10}, 'note')" for i in range(200))
        self.execute("DROP TABLE IF EXISTS t")
        self.execute(
            f"CREATE TABLE t (i INT PRIMARY KEY, seen {time_type}, host TEXT, x DOUBLE PRECISION, note TEXT)"
        )
        self.execute(f"INSERT INTO t VALUES {', '.join(rows)}")

    def settings(self, query="SELECT * FROM t ORDER BY i", **keys):
        source = {"database": self.address, "query": query, "password_env": "SOURCE_PASSWORD"}
        source |= {"unit": "host", "time": "seen"} | keys
        return Settings(database=str(self.folder / "own.duckdb"), source=source)

    def find(self, wanted=None, **keys):
        with Sources() as sources:
            (file,) = sources.find(self.settings(**keys), wanted)
            return file, pl.read_parquet(file.path.read_bytes())

    def scan(self, **keys):
        """A scan from yesterday."""
        scan = self.find(**keys)[0].scan
        return scan.model_copy(update={"at": scan.at - timedelta(days=1)})


@pytest.fixture(scope="module")
def postgres_server():
    with postgres.server() as url:
        import psycopg

        with psycopg.connect(url, password=postgres.PASSWORD, autocommit=True) as connection:
            yield url, connection


@pytest.fixture(scope="module")
def mariadb_server():
    with mariadb.server() as server:
        yield server


@pytest.fixture(params=["duckdb", "sqlite", "postgres", "mariadb"])
def database(request, tmp_path, monkeypatch):
    monkeypatch.setenv("SOURCE_PASSWORD", postgres.PASSWORD)
    address = str(tmp_path / "source.db")

    def execute(sql):
        with closing({"duckdb": duckdb, "sqlite": sqlite3}[request.param].connect(address)) as connection:
            connection.execute(sql)
            connection.commit()

    if request.param == "other":  # PostgreSQL under a name that ivflow does not know
        registry = sqlalchemy.dialects.registry
        registry.register("other", "sqlalchemy.dialects.postgresql.psycopg", "PGDialect_psycopg")
        url, connection = request.getfixturevalue("postgres_server")
        address, execute = (
            url.replace("postgresql", "other") + "?options=-cDateStyle%3DISO",
            connection.execute,
        )
    elif request.param in ("postgres", "mariadb"):
        address, connection = request.getfixturevalue(f"{request.param}_server")
        execute = connection.execute
    database = Database(request.param, address, execute, tmp_path)
    database.fill()
    return database


def only(*kinds):
    return pytest.mark.parametrize("database", kinds, indirect=True)


def yesterdays(scan):
    return scan.model_copy(update={"at": scan.at - timedelta(days=1)})


def covers(spans, start, end):
    return any(first <= start and end <= last for first, last in spans)


@pytest.mark.sampled(1)
def test_the_first_night_fetches_all_and_the_second_only_the_recent_rows(database):
    first, rows = database.find()
    assert (first.spans, len(rows)) == (None, 200)
    assert list(first.scan.days) == [str(day(i).date()) for i in range(200)]
    assert abs(datetime.now(UTC) - first.scan.at) < timedelta(minutes=1)
    second, rows = database.find(Wanted(SINCE, yesterdays(first.scan)))
    assert (second.spans, rows["i"].to_list()) == (((SINCE, END),), RECENT)
    assert second.scan.days == first.scan.days
    assert database.find(Wanted(SINCE, second.scan))[0].sha256 == second.sha256
    unscanned, rows = database.find(Wanted(SINCE, None))
    assert (unscanned.spans, len(rows), unscanned.scan.days) == (None, 200, first.scan.days)


@pytest.mark.sampled(1)
def test_each_kind_of_change_is_fetched(database):
    database.execute("INSERT INTO t VALUES (1000, '2024-06-09 13:00:00', 'b', 1, 'note')")  # day 160
    before = database.scan()
    changes = {
        20: "UPDATE t SET x = x + 1e-12 WHERE i = 20",
        40: "INSERT INTO t VALUES (1001, '2024-02-10 13:00:00', 'a', 0, '')",
        60: "DELETE FROM t WHERE i = 60",
        80: "UPDATE t SET host = 'b' WHERE i = 80",
        100: "UPDATE t SET note = 'nota' WHERE i = 100",
        120: "UPDATE t SET x = NULL WHERE i = 120",
        140: "UPDATE t SET seen = '2024-05-20 13:00:00' WHERE i = 140",
        160: "UPDATE t SET x = 17 - x WHERE i IN (160, 1000)",  # two entities swap their values
    }
    for sql in changes.values():
        database.execute(sql)
    file, rows = database.find(Wanted(SINCE, before))
    differing = {name for name, _ in file.scan.days.items() ^ before.days.items()}
    assert differing == {str(day(i).date()) for i in changes}
    assert file.spans == (*((day(i - 2), day(i + 4)) for i in changes), (SINCE, END))
    near = [i + offset for i in changes for offset in range(-4, 6)]
    assert rows.equals(database.find()[1].filter(pl.col("i").is_in([*near, *RECENT, 1000, 1001])))
    assert database.find(Wanted(SINCE, yesterdays(file.scan)))[0].spans == ((SINCE, END),)


@only("duckdb", "sqlite", "postgres")
def test_neither_row_order_nor_nan_disturbs_a_digest(database):
    odd = ["9e999", "-9e999"] if database.kind == "sqlite" else ["'NaN'", "'Infinity'"]
    for i, x in enumerate([*odd, 1e16, 0.1, -1e16], 1000):
        database.execute(f"INSERT INTO t VALUES ({i}, '2024-01-21 13:00:00', 'a', {x}, NULL)")
    before = database.scan()
    assert database.scan(query="SELECT * FROM t ORDER BY i DESC LIMIT 999").days == before.days
    database.execute("UPDATE t SET x = 0.2 WHERE i = 1003")
    assert database.find(Wanted(SINCE, before))[0].spans == ((day(18), day(24)), (SINCE, END))


@pytest.mark.slow
def test_times_may_be_dates_text_or_counts(database):
    def seconds(time):
        return int(time.replace(tzinfo=UTC).timestamp())

    spellings = [
        ("DATE", lambda time: f"'{time.date()}'"),
        ("TEXT", lambda time: f"'{time.date()}T23:00:00-08:00'"),
        ("BIGINT", seconds),
        ("BIGINT", lambda time: seconds(time) * 10**9),
        ("DOUBLE PRECISION", lambda time: f"{seconds(time)}000.5"),
    ]
    if database.kind in ("duckdb", "postgres"):
        spellings.append(("TIMESTAMPTZ", lambda time: f"'{time}+02'"))
    quote = "`" if database.kind == "mariadb" else '"'
    keys = {"query": f"SELECT i, x, seen AS {quote}Seen at{quote} FROM t ORDER BY i DESC; -- all"}
    keys["time"] = "seen AT"
    for time_type, spell in spellings:
        database.fill(time_type, spell)
        database.execute("INSERT INTO t (i) VALUES (1000)")
        before = database.scan(**keys)
        assert list(before.days) == [str(day(i).date()) for i in range(200)]
        database.execute("UPDATE t SET x = 0 WHERE i = 50")
        rows = database.find(Wanted(SINCE, before), **keys)[1]
        assert rows["i"].to_list() == [*range(46, 56), *RECENT][::-1]


@only("sqlite")
@pytest.mark.parametrize("every", ["15m", "6h", "1d", "3d", "1w", "2w", "1mo", "1q", "1y"])
@pytest.mark.parametrize(("offset", "zone"), [("-12:00", "Pacific/Kiritimati"), ("+14:00", "Etc/GMT+12")])
@pytest.mark.sampled(5)
def test_spans_hold_whole_buckets_on_any_clock(database, every, offset, zone):
    times = pl.datetime_range(day(-400), day(800), "5h", eager=True)
    rows = (f"({i}, '{time.isoformat()}{offset}', 0)" for i, time in enumerate(times))
    database.execute(
        f"INSERT INTO t (i, seen, x) SELECT column1 + 200, column2, 0 FROM (VALUES {','.join(rows)})"
    )
    database.execute("DELETE FROM t WHERE i < 200")
    keys = {"every": every, "timezone": zone}
    before = database.scan(**keys)
    database.execute("UPDATE t SET x = 1 WHERE seen LIKE '2023-12-31%'")
    since, also = day(780.3), (day(300.1), day(303.7))
    file, fetched = database.find(Wanted(since, before, also=also), **keys)
    every_row = database.find(**keys)[1]
    time = to_times(every_row["seen"], None, database.settings(**keys).source)
    needed = (every_row["x"] == 1) | (time >= since) | time.is_between(*also)
    starts = time.filter(needed).dt.truncate(every).unique()
    assert all(covers(file.spans, *bucket) for bucket in zip(starts, starts.dt.offset_by(every), strict=True))
    inside = every_row.filter(pl.any_horizontal(time.is_between(*span, "left") for span in file.spans))
    assert set(every_row.filter(needed)["i"]) <= set(inside["i"]) <= set(fetched["i"]) < set(every_row["i"])


def test_counters_get_two_buckets_on_either_side():
    wanted = Wanted(datetime(2024, 12, 5), None, also=(datetime(2024, 3, 5), datetime(2024, 3, 6)))
    spans = spans_to_fetch(Source(time="seen", every="1mo", counters=["x"]), wanted, None)
    assert spans == ((datetime(2024, 1, 1), datetime(2024, 6, 1)), (datetime(2024, 10, 1), END))


def test_many_ranges_are_merged_across_their_shortest_gaps():
    changed = [*range(0, 1000, 10), 2000]
    scan = Scan(at=datetime.now(UTC), days={str(day(i).date()): "new" for i in changed})
    spans = spans_to_fetch(Source(time="seen"), Wanted(day(3000), Scan(at=scan.at, days={})), scan)
    assert (len(spans), spans[-2:]) == (20, ((day(1998), day(2004)), (day(3000), END)))
    assert all(covers(spans, day(i), day(i + 1)) for i in changed)


@pytest.mark.sampled(1)
def test_a_file_is_scanned_on_every_run_and_a_server_daily(database):
    today = database.find()[0].scan
    database.execute("UPDATE t SET x = 0 WHERE i = 50")
    file, rows = database.find(Wanted(SINCE, today))
    is_file = database.kind in ("duckdb", "sqlite")
    assert (file.scan is not None, 50 in rows["i"]) == (is_file, is_file)
    assert 50 in database.find(Wanted(SINCE, yesterdays(today)))[1]["i"]


@pytest.mark.sampled(1)
def test_a_day_that_changes_as_it_leaves_the_recent_rows_is_fetched(database):
    before = database.find(Wanted(SINCE, database.scan()))[0].scan
    database.execute("UPDATE t SET x = 0 WHERE i = 190")
    file, rows = database.find(Wanted(day(198), yesterdays(before)))
    assert covers(file.spans, day(190), day(191))
    assert rows.filter(i=190)["x"].item() == 0


@only("postgres")
def test_a_change_that_is_fetched_and_undone_between_two_scans_is_fetched_again(database):
    before = database.find(Wanted(SINCE, database.scan()))[0].scan
    database.execute("UPDATE t SET x = 0 WHERE i = 190")
    assert database.find(Wanted(SINCE, before))[1].filter(i=190)["x"].item() == 0
    database.execute("UPDATE t SET x = 19 WHERE i = 190")
    file, rows = database.find(Wanted(day(198), yesterdays(before)))
    assert (file.spans, rows.filter(i=190)["x"].item()) == (((SINCE, END),), 19)


@only("sqlite")
def test_a_write_between_the_scan_and_the_fetch_is_seen_next_time(database, monkeypatch):
    before, narrowed_to = database.scan(), Subquery.narrowed_to

    def write_first(self, spans):
        database.execute("UPDATE t SET x = 0 WHERE i = 50")
        return narrowed_to(self, spans)

    monkeypatch.setattr(Subquery, "narrowed_to", write_first)
    file, rows = database.find(Wanted(SINCE, before))
    assert 50 not in rows["i"]
    assert 50 in database.find(Wanted(SINCE, file.scan))[1]["i"]


@only("sqlite")
def test_an_equal_request_runs_no_query(database):
    wanted = Wanted(SINCE, database.scan())
    with Sources() as sources:
        first = sources.find(database.settings(), wanted)
        database.execute("DELETE FROM t WHERE i > 195")
        assert sources.find(database.settings(), replace(wanted, scan=wanted.scan.model_copy())) == first
        assert sources.find(database.settings(), replace(wanted, since=day(191))) != first


@only("other")
def test_another_database_gives_its_old_rows_only_when_forced(database, empty):
    assert database.find()[0].scan is None
    file, rows = database.find(Wanted(SINCE, None))
    assert (file.spans, file.scan, rows["i"].to_list()) == (((SINCE, END),), None, RECENT)
    file, rows = database.find()
    assert (file.spans, len(rows)) == (None, 200)
    flags = ["--table", "t", "--unit", "host", "--set", "source.password_env=SOURCE_PASSWORD"]
    assert "only seen with: ivflow run --from ingest" in empty.cli("init", database.address, *flags).err


@pytest.mark.sampled(1)
def test_everything_is_fetched_where_a_filter_could_lose_a_row(database):
    def selecting(*times):
        return " UNION ALL ".join(f"SELECT {i} AS i, {time} AS seen" for i, time in enumerate(times))

    iso = selecting("'2024-03-01'", "'2024-08-01'")
    wanted = Wanted(SINCE, database.scan())
    for query, keys in [
        (selecting("'2024-03-01'", "'20/08/2024'"), {}),
        (selecting("'2024-03-01'", "'2024-8-1'", "'2025-01-01'"), {}),
        (selecting(20240301, 20240820), {}),
        (selecting(1709251200000, 1724112000), {}),
        (iso, {"time": ["seen", "i"]}),
        (iso, {"time_format": "%Y-%d-%m"}),
        (f"SELECT days.*, i FROM ({iso}) AS days", {}),
    ]:
        file, rows = database.find(wanted, query=query, **keys)
        assert (file.spans, file.scan, len(rows)) == (None, None, query.count("AS seen"))
    assert rows.columns == ["i", "seen", "i_2"]
    with pytest.raises(InputError, match="nope"):
        database.find(wanted, query="SELECT nope FROM t")


@only("duckdb")
@pytest.mark.parametrize("time", ["0001-01-01", "0001-01-04", "9999-12-31", "20240-01-01", "infinity"])
def test_a_misdated_row_stops_nothing(database, time):
    before = database.scan()
    database.execute(f"UPDATE t SET seen = '{time}' WHERE i = 50")
    file, _ = database.find(Wanted(SINCE, before), every="1y", counters=["x"])
    assert file.spans is None or covers(file.spans, day(0), END)


@only("duckdb")
def test_without_recent_rows_all_are_fetched_and_a_backfill_may_have_no_end(database):
    before = database.scan()
    assert database.find(Wanted(day(900), before))[1].shape == (200, 5)
    assert database.find(Wanted(SINCE, before, also=(day(100), END)))[0].spans == ((day(100), END),)


@pytest.mark.sampled(1)
def test_the_last_of_many_columns_counts(database):
    query = f"SELECT seen, {', '.join(f'i AS c{i}' for i in range(150))}, x FROM t"
    before = database.scan(query=query)
    database.execute("UPDATE t SET x = 0 WHERE i = 50")
    assert database.find(Wanted(SINCE, before), query=query)[0].spans == ((day(48), day(54)), (SINCE, END))


@only("mariadb")
def test_an_index_serves_the_filter(database, mariadb_server):
    _, root = mariadb_server
    root.execute("INSERT INTO t (i, seen) SELECT 200 + seq, '2020-01-01' FROM seq_1_to_5000")
    root.execute("CREATE INDEX by_time ON t (seen)")
    root.execute("ANALYZE TABLE t")
    wanted = Wanted(SINCE, database.find()[0].scan, also=(day(50), day(50.5)))
    root.execute("SET GLOBAL userstat = 1")
    assert database.find(wanted)[1]["i"].to_list() == [*range(48, 53), *RECENT]
    root.execute("SELECT rows_read FROM information_schema.table_statistics WHERE table_name = 't'")
    assert root.fetchone()[0] < 40


@only("mariadb")
def test_the_filter_stays_if_the_order_names_a_column_that_is_not_selected(database):
    query = "SELECT i AS number, seen FROM t ORDER BY note, i"
    wanted = Wanted(SINCE, database.find(query=query)[0].scan)
    assert sorted(database.find(wanted, query=query)[1]["number"]) == RECENT
