"""Files that are read rightly with no key for them, under a short config and under the one of `init`."""

import json
import os
import threading
import time
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from _ivflow.tasks.sources import files
from ivflow import InputError
from tests.fleet import START, machines
from tests.nights import between

RECORDS = machines(10, hosts=3, hours=3).with_row_index("order_id", 100)
HOST, TIME = pl.col("host"), pl.col("time")


@pytest.fixture(params=["short", "init"])
def configured(request, empty):
    """Writes a config for the files that are there, with further lines for [source]."""

    def configure(*keys, unit="host", every="1d", paths="*.csv", variables=()):
        if request.param == "init":
            flags = ["--unit", unit] * bool(unit) + ["--time", "time", "--every", every]
            sets = [*(f"source.{key}" for key in keys), *(f"variables.{each}" for each in variables)]
            done = empty.cli("init", paths, *flags, *(word for each in sets for word in ("--set", each)))
            assert done.status == 0, done.err
            return empty
        lines = [
            f'paths = "{paths}"',
            f"unit = {[unit] * bool(unit)}",
            f'time = "time"\nevery = "{every}"',
            *keys,
        ]
        return empty.configure("\n".join(["[alerts]", "[source]", *lines, "[variables]", *variables]))

    return configure


def shown(project, query):
    """After a run as far as the intervals. The query names the views of `history`."""
    run_id = project.run(to_stage="aggregate").run_id
    views = ("units", "intervals", "dropped", "rejects", "records")
    own = ", ".join(f"{view} AS (FROM history.{view} WHERE run_id = {run_id})" for view in views)
    return project.rows(f"WITH {own} {query}")


def cpu(project):
    return shown(
        project, "SELECT unit, n_records, lower, upper FROM intervals WHERE variable = 'cpu' ORDER BY 1"
    )


def expected(records):
    value, unit = pl.col("cpu"), pl.format("{} / {}", HOST, TIME.dt.date())
    return sorted(records.group_by(unit=unit).agg(value.count(), a=value.min(), b=value.max()).rows())


def in_order(project, **tables):
    for age, (name, table) in enumerate(tables.items()):
        os.utime(project.write(table, f"{name}.csv").folder / f"{name}.csv", (age, age))


@pytest.mark.sampled(1)
def test_exports_that_overlap_count_once(empty, configured):
    in_order(empty, a=between(0, 5.5, RECORDS), b=between(4, 8, RECORDS), c=between(7, 10, RECORDS))
    assert cpu(configured()) == expected(RECORDS)
    assert "counted once, as a newer file has them too: 60 records of a.csv, b.csv" in empty.warnings()
    dropped = "SELECT _file, reason, count(*) FROM dropped GROUP BY ALL ORDER BY 1"
    assert shown(empty, dropped) == [
        ("a.csv", "also in a newer file", 36),
        ("b.csv", "also in a newer file", 24),
    ]
    (empty.folder / "b.csv").unlink()
    assert cpu(empty) == expected(RECORDS)


def test_the_newer_file_wins_where_an_id_matches(empty, configured):
    corrected = RECORDS.with_columns(cpu=pl.when(pl.col("order_id") % 50 == 0).then(1.0).otherwise("cpu"))
    in_order(empty, z=RECORDS, a=corrected.filter(cpu=1.0))
    assert cpu(configured('record_id = "order_id"')) == expected(corrected)


@pytest.mark.parametrize(
    "more",
    [
        between(4, 5, RECORDS).gather_every(4),
        between(4, 5, RECORDS).with_columns(pl.col("cpu") + 1),
        between(4, 5, RECORDS).with_columns(pl.col("order_id") + 1000),
    ],
    ids=["some rows again", "other values", "other ids"],
)
def test_other_repeats_stay(empty, more):
    in_order(empty, a=RECORDS, b=more)
    empty.configure('[source]\npaths = "*.csv"\nunit = "host"\ntime = "time"')
    assert cpu(empty) == expected(pl.concat([RECORDS, more]))


def test_tills_with_few_kinds_of_record_and_ids_of_their_own_lose_none(empty):
    rng, tills = np.random.default_rng(0), {}
    for name in "ab":
        days = np.sort(rng.integers(0, 10, 3000)).astype("timedelta64[D]")
        tills[name] = pl.DataFrame(
            {"time": np.datetime64(START, "us") + days, "cpu": rng.integers(1, 4, 3000)}
        )
    in_order(empty, **tills)
    empty.configure('[source]\npaths = "*.csv"\ntime = "time"')
    assert shown(empty, "SELECT sum(n_records) FROM units") == [(6000,)]


@pytest.mark.parametrize("stray", ["WEB-1", "web-1.", "ｗｅｂ-1", " web-1\xa0", "web -1"])
@pytest.mark.sampled(2)
def test_a_stray_spelling_joins_the_usual_label(empty, configured, stray):
    empty.write(RECORDS.with_columns(host=pl.when(order_id=200).then(pl.lit(stray)).otherwise(HOST)))
    assert cpu(configured()) == expected(RECORDS)


@pytest.mark.slow
def test_labels_in_regular_use_stay_apart_and_a_stored_label_outlasts_its_files(empty):
    records = RECORDS.with_columns(HOST.replace("web-0", "WEB-1"))
    empty.configure('[source]\npaths = "*.csv"\nunit = "host"\ntime = "time"').write(between(0, 9, records))
    assert cpu(empty) == expected(between(0, 9, records))
    empty.write(between(9, 10, records).with_columns(HOST.replace("web-2", "Web-2")))
    assert cpu(empty) == expected(records)


def test_a_stray_spelling_without_a_time_column(project):
    records = pl.read_csv(project.folder / "data.csv")
    project.write(records.with_columns(records["site"].scatter(0, "S00"))).run()
    assert project.rows("SELECT count(*), min(n_records) FROM units") == [(40, 12)]


@pytest.mark.parametrize("label", ["Total", "合計", "Yhteensä", None])
@pytest.mark.sampled(1)
def test_a_row_of_totals_is_set_aside_in_any_language(empty, configured, label):
    total = RECORDS.select(pl.sum("cpu", "temp").round(2), time=pl.lit(label, pl.String))
    empty.write(pl.concat([RECORDS.with_columns(TIME.cast(pl.String)), total], how="diagonal"))
    assert cpu(configured()) == expected(RECORDS)
    assert shown(empty, "SELECT reason FROM dropped") == [("a total",)]


@pytest.mark.sampled(1)
def test_a_far_code_is_missing(empty, configured):
    is_gap = pl.col("order_id") % 17 == 0
    empty.write(RECORDS.with_columns(cpu=pl.when(is_gap).then(-9999).otherwise("cpu")))
    assert cpu(configured()) == expected(RECORDS.filter(~is_gap))


def test_a_code_that_could_be_real_stops_a_first_run_and_is_scored_later(empty):
    coded = RECORDS.with_columns(cpu=pl.when(pl.col("order_id") % 17 == 0).then(999).otherwise("cpu"))
    empty.configure('[source]\npaths = "*.csv"\nunit = "host"\ntime = "time"').write(coded)
    with pytest.raises(InputError, match='999 in "cpu" may stand for no value') as refusal:
        empty.run()
    assert "source.missing = [999]" in refusal.value.hint
    cpu(empty.write(RECORDS))
    assert cpu(empty.write(coded)) == expected(coded)


@pytest.mark.sampled(1)
def test_a_column_keeps_its_unit_when_later_files_have_another(empty, configured):
    records = RECORDS.with_columns(pl.col("cpu").round(0) * 250)
    empty.write(between(0, 9, records).with_columns(cpu=pl.format("{} ms", "cpu")))
    assert cpu(configured()) == expected(between(0, 9, records))
    empty.write(between(9, 10, records).with_columns(cpu=pl.format("{} s", pl.col("cpu") / 1000)))
    assert cpu(empty) == expected(records)


@pytest.mark.sampled(1)
def test_folders_a_hash_and_quoted_times(empty, configured):
    for (host,), own in RECORDS.partition_by("host", as_dict=True, include_key=False).items():
        text = own.select("cpu", "temp", pl.format("'{}'", TIME).alias("time")).write_csv()
        empty.write(f"# {text}", f"in/year=2025/host={host}/data.csv")
    assert cpu(configured(paths="in/**/*.csv")) == expected(RECORDS)
    assert shown(empty, "SELECT DISTINCT variable FROM intervals ORDER BY 1") == [("cpu",), ("temp",)]
    assert shown(empty, "SELECT DISTINCT year FROM records") == [(2025,)]


@pytest.mark.sampled(1)
def test_long_form(empty, configured):
    empty.write(RECORDS.unpivot(["cpu", "temp"], index=["host", "time"], variable_name="metric"))
    assert cpu(configured()) == expected(RECORDS)


def test_a_column_that_may_name_metrics_stops_a_first_run(empty):
    long = RECORDS.with_columns(pl.col("temp") * 100).unpivot(["cpu", "temp"], index=["host", "time"])
    empty.configure('[source]\npaths = "*.csv"\nunit = "host"\ntime = "time"').write(
        long.rename({"variable": "tag"})
    )
    with pytest.raises(InputError, match='whatever "tag" names') as refusal:
        empty.run()
    assert 'source.variable = "tag"' in refusal.value.hint


@pytest.mark.sampled(1)
def test_ids_of_which_a_few_start_with_a_letter_are_text(empty, configured):
    number = pl.col("order_id") // 3 + 536_000
    empty.write(
        RECORDS.with_columns(
            invoice=pl.format(
                "{}{}", pl.when(number % 40 == 0).then(pl.lit("C")).otherwise(pl.lit("")), number
            )
        )
    )
    assert shown(configured(), "SELECT DISTINCT variable FROM intervals ORDER BY 1") == [("cpu",), ("temp",)]


def test_text_that_is_not_utf_8_names_its_line_and_the_key(empty):
    records = RECORDS.with_columns(HOST.replace("web-2", "Łódź"))
    config = '[source]\npaths = "*.csv"\nunit = "host"\ntime = "time"\n'
    with pytest.raises(InputError, match=r"data\.csv, line 4: the text is not UTF-8") as refusal:
        empty.configure(config).write(records.write_csv().encode("cp1250")).run()
    assert "source.encoding" in refusal.value.hint
    assert cpu(empty.configure(config + 'encoding = "cp1250"')) == expected(records)


def stamped(start, hours, zone_at):
    instants = [start + timedelta(minutes=10 * step) for step in range(6 * hours)]
    values = np.random.default_rng(0).uniform(49, 51, len(instants)).round(2)
    return pl.DataFrame(
        {"time": [each.astimezone(zone_at(each)).isoformat() for each in instants], "cpu": values}
    )


SUM = ['cpu = "cpu"', 'total = "sum(cpu)"']


@pytest.mark.parametrize("keys", [[], ['timezone = "Europe/Berlin"']])
@pytest.mark.slow
def test_the_hour_that_comes_twice_is_two_buckets(empty, configured, keys):
    records = stamped(datetime(2024, 10, 20, tzinfo=UTC), 24 * 9, lambda _: ZoneInfo("Europe/Berlin"))
    empty.write(records.head(6 * 24 * 6))
    configured(*keys, unit="", every="1h", variables=SUM).run()
    empty.write(records.head(6 * (24 * 7 + 1) + 2)).run()  # within the second pass
    empty.write(records.tail(6 * 24 * 3)).run()
    assert empty.rows("SELECT count(*), min(n_records), max(n_records) FROM units") == [(24 * 9, 6, 6)]
    assert empty.column(
        "SELECT unit FROM scores WHERE bucket BETWEEN '2024-10-27 02:00' AND '2024-10-27 03:00' ORDER BY 1"
    ) == [
        "2024-10-27 02:00",
        "2024-10-27 02:00+01:00",
        "2024-10-27 03:00",
    ]
    assert empty.rows("FROM incidents") == []
    assert empty.cli("report").status == 0


@pytest.mark.slow
@pytest.mark.parametrize("hours", [1, -5])
def test_a_feed_that_changes_its_offset_keeps_its_clock(empty, configured, hours):
    start = datetime(2024, 6, 1, tzinfo=UTC)
    records = stamped(start, 24 * 8, lambda at: timezone(timedelta(hours=2 + hours * (at.day > 7))))
    empty.write(records.head(6 * 24 * 7))
    configured(unit="", every="1h", variables=SUM).run()
    empty.write(records.tail(6 * 24)).run()
    assert empty.rows("SELECT count(*), min(n_records), max(n_records), min(unit) FROM units") == [
        (192, 6, 6, "2024-06-01 02:00")
    ]
    assert empty.rows("FROM incidents") == []


def test_days_keep_their_local_dates(empty):
    records = stamped(datetime(2024, 10, 24, 22, tzinfo=UTC), 24 * 5 + 1, lambda _: ZoneInfo("Europe/Berlin"))
    empty.configure('[source]\npaths = "*.csv"\ntime = "time"').write(records)
    assert shown(empty, "SELECT n_records // 6 FROM units ORDER BY unit") == [
        (24,),
        (24,),
        (25,),
        (24,),
        (24,),
    ]


def log_line(number, rest=""):
    moment = START + timedelta(minutes=7 * number)
    request = f'"GET /{number} HTTP/1.1" 200 {number % 97} "-" "curl"'
    return f"10.0.0.1 - - [{moment:%d/%b/%Y:%H:%M:%S} +0000] {request}{rest}\n"


@pytest.mark.slow
def test_a_log_that_is_being_written_counts_each_line_once(empty, monkeypatch):
    empty.configure('[source]\npaths = "*.log"\ntime = "time"\nevery = "1h"')
    path, is_over, written = empty.folder / "access.log", threading.Event(), iter(range(200, 10**6))
    empty.write("".join(map(log_line, range(200))), path.name)

    def write():
        with path.open("ab", buffering=0) as file:
            while not is_over.wait(0.01):
                line = log_line(next(written)).encode()
                file.write(line[:30])
                time.sleep(0.01)
                file.write(line[30:])

    (writer := threading.Thread(target=write)).start()
    try:
        for _ in range(3):
            lines, distinct, last = shown(
                empty, "SELECT count(*), count(DISTINCT path), max(path[2:]::INT) FROM records"
            )[0]
            assert lines == distinct == last + 1
            assert shown(empty, "FROM rejects") == []
    finally:
        is_over.set()
        writer.join()
    assert shown(empty, "SELECT sum(n_records) FROM units") == [(next(written),)]


def test_a_file_that_is_rewritten_while_it_is_read_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b\n1,2\n")
    file = files.hashed("a.csv", path)
    path.write_text("a,b\n3,4\n5,6\n")
    with pytest.raises(files.TransientError, match="changed while it was being read"):
        file.as_hashed(tmp_path)


def test_the_fields_of_nginx(empty):
    rests = [' "203.0.113.9, 10.0.0.2" urt="30.001, 0.002" us="504, 200" 0.5 7', ' "-" urt=0.1 us=200  8']
    empty.write("".join(log_line(number, rests[number % 2]) for number in range(20)), "access.log")
    empty.configure('[source]\npaths = "*.log"\ntime = "time"\nevery = "1h"')
    assert shown(empty, "SELECT field1, urt, us, field4, field5 FROM records LIMIT 2") == [
        ("203.0.113.9", 30.003, 200, 0.5, 7),
        (None, 0.1, 200, None, 8),
    ]


@pytest.mark.sampled(1)
def test_the_replies_to_several_queries_without_names_are_several_variables(empty, configured):
    for name in ("cpu", "temp"):
        series = [
            {
                "metric": {"host": host},
                "values": [[at, str(value)] for at, value in own.select(TIME.dt.epoch("s"), name).rows()],
            }
            for (host,), own in RECORDS.partition_by("host", as_dict=True).items()
        ]
        reply = {"status": "success", "data": {"resultType": "matrix", "result": series}}
        empty.write(json.dumps(reply), f"in/{name}-2025-03-12.json")
    assert cpu(configured(paths="in/*.json")) == expected(RECORDS)


@pytest.mark.slow
@pytest.mark.parametrize("is_remote", [False, True])
def test_only_the_files_that_spark_has_committed_are_read(empty, request, is_remote):
    s3 = request.getfixturevalue("s3") if is_remote else None
    put = s3.put if s3 else lambda key, content: empty.write(content, key)
    for number, first in enumerate((0, 4, 7)):
        put(f"out/day={number}/part-0-{number}.csv", between(first, (4, 7, 10)[number], RECORDS).write_csv())
    put("out/day=2/part-0-orphan.csv", between(7, 9, RECORDS).with_columns(cpu=1.0).write_csv())
    for name, numbers in {"0": [0], "1.compact": [0, 1], "2": [2]}.items():
        entries = (
            json.dumps({"path": f"file:///other/day={n}/part-0-{n}.csv", "action": "add"}) for n in numbers
        )
        put(f"out/_spark_metadata/{name}", "\n".join(["v1", *entries]))
    empty.configure(
        f'[source]\npaths = "{s3.url + "/" if s3 else ""}out/*/*.csv"\nunit = "host"\ntime = "time"'
    )
    assert cpu(empty) == expected(RECORDS)


@pytest.mark.parametrize("key", ["in/other//key", "in/./key", "in//key"])
@pytest.mark.sampled(1)
def test_an_odd_key_beside_the_objects_does_no_harm(empty, s3, key):
    s3.put("in/2025/a.csv", between(0, 5, RECORDS).write_csv())
    s3.put("in/z/b.csv", between(5, 10, RECORDS).write_csv())
    s3.put(key, "x")
    empty.configure(f'[source]\npaths = "{s3.url}/in/**/*.csv"\nunit = "host"\ntime = "time"')
    assert cpu(empty) == expected(RECORDS)
