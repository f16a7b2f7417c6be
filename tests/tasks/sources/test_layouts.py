"""Access logs, Prometheus's replies, columns for times of day, stacked tables and states."""

import gzip
import io
import json
import tomllib
from datetime import date, datetime, time, timedelta
from unittest.mock import patch

import pytest
import xlsxwriter

from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats import text
from tests.support import aggregated

DAYS = [date(2025, 3, 13) + timedelta(days=n) for n in range(8)]


def init(project, *arguments):
    """The config that init writes, without its trial run."""
    with patch("ivflow._init.trial.try_out"):
        done = project.cli("init", *arguments)
    assert done.status == 0, done.err
    return tomllib.loads(project.config.read_text())


def workbook(rows):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        styles = {date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm", time: "hh:mm"}
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell, book.add_format({"num_format": styles.get(type(cell), "")}))
    return buffer.getvalue()


def saved(rows, delimiter=","):
    return "".join(delimiter.join(map(str, cells)) + "\n" for cells in rows)


LOG = r"""2001:db8::1 - ann lee [{day}:01:00:00 +0100] "GET /a?b=1 HTTP/2.0" 200 {size}
::1 - - [{day}:02:00:00 +0100] "\x16\x03\x01" 400 - "-" "-"
shop:443 192.0.2.1 - - [{day}:03:00:00 +0100] "GET /a b\" HTTP/1.1" 503 7 "-" "A \"b\"" "-" 0.25 rt="9.5"
192.0.2.1, 192.0.2.2 - - [{day}:04:00:00 +0100] "-" 408 0 "-" "-" "192.0.2.3, 192.0.2.4" 0.5, 0.125 rt="2.5"
"""


def test_rotated_access_logs_give_sizes_errors_and_further_fields(empty):
    logs = [LOG.format(day=f"{day:%d/%b/%Y}", size=day.day**2) for day in DAYS]
    empty.write("".join(logs[4:]), "access.log").write(
        gzip.compress("".join(logs[:4]).encode()), "access.log.1.gz"
    )
    assert "unit" not in init(empty, "access.log*", "--every", "1d")["source"]
    bounds = {"field2": (0.25, 0.625), "rt": (2.5, 9.5), "server_errors": (0.25, 0.25)}
    assert aggregated(empty) == [
        (str(day), name, *ends) for day in DAYS for name, ends in {"bytes": (0, day.day**2), **bounds}.items()
    ]


def test_a_log_in_another_format_is_refused(empty):
    empty.configure('[source]\npaths = ["data.csv"]\ntime = "time"')
    empty.write('[13/Mar/2025:01:00:00 +0000] 192.0.2.1 "GET / HTTP/1.1" 200 5\n' * 9)
    with pytest.raises(InputError, match="line 1: not in the common or combined log format"):
        empty.run()


def series(name, base, **labels):
    values = [str(base), "NaN", "+Inf", str(base + 1.125)] * len(DAYS)
    points = [[1_741_824_000 + 21_600 * step + 0.5, value] for step, value in enumerate(values)]
    return {"metric": {"__name__": name, "job": "7", **labels}, "values": points}


@pytest.mark.parametrize("style", [{}, {"indent": 2, "sort_keys": True}])
@pytest.mark.sampled(1)
def test_prometheus_metrics_with_different_labels_meet_in_their_instance(empty, style):
    result = [series("load", 1, instance=name) for name in "ab"]
    result += [
        series("cpu", n, instance=name, state=state)
        for name in "ab"
        for n, state in ((3, "idle"), (5, "user"))
    ]
    empty.write(
        json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}}, **style)
    )
    init(empty, "data.csv", "--every", "1d")
    lows = {"cpu_idle": 3, "cpu_user": 5, "load": 1}
    assert [row for row in aggregated(empty) if row[1] in lows] == [
        (f"{host} / {day}", name, low, low + 1.125)
        for host in "ab"
        for day in DAYS
        for name, low in lows.items()
    ]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ('{"status":"error","errorType":"timeout","error":"too slow"}', "answered with an error: too slow"),
        ('{"data":{"resultType":"matrix","result":[]}}', "no series matched"),
        ('{"data":{"resultType":"matrix","result":[{"metric":{},"histograms":[]}]}}', "native histograms"),
        ('{"data":{"resultType":"matrix","result":[{"metric":{},"values":[[1', "not one whole JSON reply"),
    ],
)
def test_a_reply_without_readable_series_is_refused(empty, reply, cause):
    assert cause in empty.write(reply).cli("init", "data.csv").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "save"),
    [
        ([f"{n // 2:02}:{n % 2 * 30:02}" for n in range(1, 49)], saved),
        ([f"{n // 4}:{n % 4 * 15:02}-{(n + 1) // 4}:{(n + 1) % 4 * 15:02}" for n in range(96)], saved),
        ([f"H{n:02}" for n in range(1, 25)], saved),
        ([f"{(n - 1) % 12 + 1} {'AP'[n // 12]}M" for n in range(24)], saved),
        ([time(n % 24) for n in range(1, 25)], workbook),
        (list(range(1, 49)), workbook),
    ],
    ids=["ends", "spans", "numbered", "twelve hours", "Excel's times", "Excel's numbers"],
)
def test_each_column_for_a_time_of_day_falls_in_its_own_day_and_hour(empty, names, save):
    each = len(names) // 24
    rows = [
        [meter, day, *(day.day * 100 + n + 0.5 for n in range(len(names)))]
        for meter in "ab"
        for day in DAYS[:4]
    ]
    empty.write(save([["meter", "date", *names], *rows]))
    init(
        empty,
        "data.csv",
        "--unit",
        "meter",
        "--time",
        "date",
        "--every",
        "6h",
        "--set",
        "variables.value=value",
    )
    assert aggregated(empty) == [
        (
            f"{meter} / {day} {hour:02}:00",
            "value",
            low := day.day * 100 + hour * each + 0.5,
            low + 6 * each - 1,
        )
        for meter in "ab"
        for day in DAYS[:4]
        for hour in (0, 6, 12, 18)
    ]


def stacked(second="time"):
    moments = [datetime.combine(day, time(hour)) for day in DAYS for hour in (1, 2)]
    return [
        ["time", "user", "idle"],
        ["UTC", "%", "%"],
        *([at, at.hour, 10 + at.hour] for at in moments),
        [],
        ["Disks"],
        ["reads", second, "writes"],
        *([20 + at.hour, at, 30 + at.hour] for at in moments),
        ["time", "a", "b", "c"],
        *([at, 40, 50, 60 + at.hour] for at in moments),
    ]


@pytest.mark.parametrize(("save", "block"), [(saved, text.BLOCK), (saved, 600), (workbook, text.BLOCK)])
@pytest.mark.sampled(1)
def test_stacked_tables_are_each_read_under_their_own_header(empty, monkeypatch, save, block):
    monkeypatch.setattr(text, "BLOCK", block)
    empty.configure('[source]\npaths = ["data.csv"]\ntime = "time"').write(save(stacked()))
    bounds = {"a": (40, 40), "b": (50, 50), "c": (61, 62), "idle": (11, 12), "reads": (21, 22)}
    bounds |= {"user": (1, 2), "writes": (31, 32)}
    assert aggregated(empty) == [(str(day), name, *ends) for day in DAYS for name, ends in bounds.items()]


def test_a_stacked_table_whose_time_has_another_name_is_refused(empty):
    empty.configure('[source]\npaths = ["data.csv"]\ntime = "time"').write(saved(stacked("when")))
    with pytest.raises(InputError, match="line 21: another table starts here"):
        empty.run()


@pytest.mark.slow
def test_states_that_are_mostly_words_leave_the_numbers_as_variables(empty):
    states = {
        "light.porch": ["on", "off"] * 4,
        "sensor.dead": ["unavailable"],
        "sensor.hall": [20.5, "unavailable", 21, 21],
        "sensor.lab": [19.5, 22, 20, 20],
    }
    rows = [
        [name, state, f"{day}T0{n}:00:00Z"]
        for name, own in states.items()
        for day in DAYS
        for n, state in enumerate(own)
    ]
    empty.write(saved([["entity_id", "state", "last_changed"], *rows]))
    assert init(empty, "data.csv", "--every", "1d")["source"]["missing"] == ["unavailable", "unknown"]
    assert aggregated(empty) == [
        (str(day), *bounds)
        for day in DAYS
        for bounds in (("sensor.hall", 20.5, 21), ("sensor.lab", 19.5, 22))
    ]


def test_init_joins_labels_whose_stray_spaces_come_only_later(empty):
    rows = [["site", "time", "x"], *(["New York", day, x] for day in DAYS for x in (1, 2))]
    init(empty.write(saved(rows)), "data.csv", "--unit", "site", "--time", "time")
    later = [[label, "2025-03-21", x] for x, label in enumerate(["New\xa0York", " New  York\u200b "])]
    empty.write(saved(rows + later))
    assert aggregated(empty)[8:] == [("New York / 2025-03-21", "x", 0, 1)]
