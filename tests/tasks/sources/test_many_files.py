"""Small files are read together and stored in groups, and that changes no result."""

import gzip
import io
import random
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from _ivflow.config.loading import load_settings
from _ivflow.flows.computing import compute
from _ivflow.flows.plan import make_plan
from _ivflow.flows.request import Request
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.sources import converted
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.stages.ingest import reading as ingest
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.folder import Folder
from ivflow import InputError

CONFIG = '[alerts]\n[source]\npaths = ["in/**/*.*"]\nunit = ["site"]\ntime = "time"\nevery = "1h"\n'


def hour(number, **columns):
    rng = random.Random(number)
    own = {
        "n": [1, 2, 3, 4],
        "site": ["north", "south"] * 2,
        "time": [
            f"2024-03-{1 + number // 24:02} {number % 24:02}:{minute}:00" for minute in (10, 20, 30, 40)
        ],
        "x": [rng.randrange(100, 999) / 100 for _ in range(4)],
        "count": [rng.randrange(50) for _ in range(4)],
        "state": ["open", "shut", "open", "ajar"],
    }
    return pl.DataFrame(own | columns)


def as_bytes(frame, form):
    if form == "parquet":
        frame.write_parquet(file := io.BytesIO())
        return file.getvalue()
    if form == "semicolons":
        return frame.write_csv(separator=";", decimal_comma=True).encode()
    if form == "quoted":
        return gzip.compress(frame.write_csv(quote_style="always", line_terminator="\r\n").encode())
    return (frame.write_ndjson() if form == "json" else frame.write_csv()).encode()


def ingested(project, store):
    """Ingest's tables, notes and warnings, or its error; and the inodes of its parts of records."""
    settings, catalog = load_settings(project.config), Catalog(None, Folder(project.folder / store))
    catalog.folder.root.mkdir(exist_ok=True)
    catalog.folder.prepare()
    sources = Sources().find(settings)
    step = make_plan(Request(project.config), settings, sources, catalog)[0]
    try:
        output = compute(
            step, settings, sources, {}, catalog, Engine(settings.execution, lambda *_: None), [], None
        )
    except InputError as error:
        return {"error": (error.message, error.hint)}, []
    found = {name: pl.read_parquet(catalog.folder.parts(output.fingerprint, name)) for name in output.tables}
    spans = (
        found["times"].group_by("entity", "bucket").agg(pl.min("first"), pl.max("last"), pl.sum("records"))
    )
    assert found.pop("parts")["rows"].sum() == found["records"].height
    found |= {"times": spans.sort("entity", "bucket"), "notes": output.notes, "warnings": output.warnings}
    return found, [path.stat().st_ino for path in catalog.folder.parts(output.fingerprint, "records")]


def assert_as_if_each_were_read_alone(found, project, monkeypatch, store="alone"):
    with monkeypatch.context() as patch:
        patch.setattr(ingest, "LARGEST_FILE", -1)
        expected, _ = ingested(project, store)
    assert found.keys() == expected.keys()
    for name, each in expected.items():
        if isinstance(each, pl.DataFrame):
            assert_frame_equal(found[name], each, check_exact=True)
        else:
            assert found[name] == each


@pytest.fixture
def read_alone(monkeypatch):
    """The names of the files that are read by themselves."""
    names, survey = [], ingest.survey_file
    monkeypatch.setattr(ingest, "survey_file", lambda *job: names.append(job[1].name) or survey(*job))
    monkeypatch.setattr(ingest, "FEWEST_JOINED", 2)
    return names


@pytest.mark.parametrize("form", ["commas", "semicolons", "quoted", "json", "parquet"])
@pytest.mark.sampled(1)
def test_plain_files_are_read_together(empty, monkeypatch, read_alone, form):
    empty.configure(CONFIG + 'folders = true\nwhere = "count > 5"\nmax_bad_share = 0.5\n')
    for number in range(4):
        odd = {"site": ["a", None, "b", "b"], "note": ["1", "2", "two\nlines 3" if number else "3", "4"]}
        odd["note"] = odd["note"] if form in ("json", "parquet") else ["1", "NA", "broken", "4"]
        empty.write(as_bytes(hour(number, **odd), form), f"in/half={number // 2}/{number}.x")
    found, _ = ingested(empty, "together")
    assert not read_alone
    assert min(found[table].height for table in ("records", "dropped", "rejects")) > 0
    assert_as_if_each_were_read_alone(found, empty, monkeypatch)


def with_cells(**columns):
    return lambda number, form: as_bytes(hour(number, **columns), form)


def edited(edit):
    return lambda number, form: edit(as_bytes(hour(number), form))


def dated(*days):
    return with_cells(time=[f"{day}/2024 10:30" for day in days])


ODD_FILES = {
    "another dialect": lambda number, form: as_bytes(hour(number), "semicolons"),
    "decimal commas": with_cells(x=["1,5", "2,25", "1,234", "3"]),
    "an open decimal mark": with_cells(x=["1,234", "2,345", "7", "8"]),
    "three decimals": with_cells(x=["1.234", "2.345", "7", "8"]),
    "day first": dated("13/03", "01/03", "02/03", "03/03"),
    "an open date order": dated("01/03", "01/03", "02/03", "03/03"),
    "no time": with_cells(time=["2024-03-01 10:00:00", "soon", None, "2024-03-01 10:00:00"]),
    "words": with_cells(x=["1.5", "off", "off", "2.5"]),
    "units": with_cells(x=["1 ms", "2 ms", "3 ms", "4 ms"]),
    "percent": with_cells(count=["1%", "2%", "3%", "4%"]),
    "intervals": with_cells(state=["[1, 2]"] * 4),
    "a fraction": with_cells(count=[1.5, 2.0, 3.0, 4.0]),
    "no values": with_cells(count=[None] * 4),
    "no row index": with_cells(n=[1, 2, 4, 5]),
    "a total": with_cells(site=["a", "b", "c", "Total"], x=[1.5, 2.5, 3.5, 7.5], count=[1, 2, 3, 6]),
    "another column": with_cells(extra=[1, 2, 3, 4]),
    "no unit": lambda number, form: as_bytes(hour(number).drop("site"), form),
    "another order": lambda number, form: as_bytes(hour(number).select(hour(0).columns[::-1]), form),
    "no records": lambda number, form: as_bytes(hour(number).clear(), form),
    "a title": edited(lambda data: b"Hourly export\n" + data),
    "a blank line": edited(lambda data: data.replace(b"\n", b"\n\n", 2)),
    "a cut": edited(lambda data: data[:-14]),
    "twice": edited(lambda data: data * 2),
    "cp1252": edited(lambda data: data.replace(b"north", b"n\xf6rth")),
    "a line break": with_cells(state=["a", "b\n1,2", 'c"', "d"]),
    "empty": lambda number, form: b"",
}
KEYS = [
    "",
    'on_bad_file = "skip"\n',
    "max_bad_share = 0.3\n",
    'totals = "drop"\n',
    'where = "state::INT > 0"\n',
]


def check_odd_file(project, monkeypatch, odd, form, keys):
    project.configure(CONFIG + keys)
    for number in range(3):
        project.write(
            ODD_FILES[odd](1, form) if number == 1 else as_bytes(hour(number), form), f"in/{number}.x"
        )
    assert_as_if_each_were_read_alone(ingested(project, "together")[0], project, monkeypatch)


@pytest.mark.parametrize("odd", ODD_FILES)
@pytest.mark.sampled(5)
def test_an_odd_file_among_plain_ones_is_read_as_if_alone(empty, monkeypatch, read_alone, odd):
    check_odd_file(empty, monkeypatch, odd, "commas", KEYS[list(ODD_FILES).index(odd) % len(KEYS)])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["semicolons", "json", "parquet"])
@pytest.mark.parametrize("odd", ODD_FILES)
def test_so_it_is_in_other_formats(empty, monkeypatch, read_alone, odd, form):
    check_odd_file(empty, monkeypatch, odd, form, KEYS[1] + KEYS[2])


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_parquet_files_keep_their_own_time_zones(empty, monkeypatch, read_alone, zone):
    for number, own in enumerate(("UTC", zone)):
        times = pl.col("time").str.to_datetime(time_zone=own)
        empty.configure(CONFIG).write(hour(number).with_columns(times), f"in/{number}.parquet")
    assert_as_if_each_were_read_alone(ingested(empty, "together")[0], empty, monkeypatch)


@pytest.mark.slow
def test_files_that_come_and_go_give_what_a_first_run_gives(empty, monkeypatch, read_alone):
    for name, value in {"MOST_MEMBERS": 4, "FEWEST_TO_MERGE": 3}.items():
        monkeypatch.setattr(converted, name, value)
    empty.configure(CONFIG + "max_bad_share = 0.5\n")
    for number in range(9):
        odd = {"count": [1.5, 2.0, 3.0, 4.0]} if number < 2 else {"x": ["1.5", "bad", "2.5", "3.5"]}
        empty.write(hour(number, **odd), f"in/{number}.csv")
        found, before = ingested(empty, "nightly")
    assert read_alone == [f"in/{number}.csv" for number in range(9)]
    assert len(before) == len(list(empty.folder.glob("nightly/sources/*/*"))) == 3

    read_alone.clear()
    (empty.folder / "in/0.csv").unlink()
    empty.write(hour(20), "in/2.csv")
    found, after = ingested(empty, "nightly")
    assert read_alone == ["in/2.csv"]
    assert after[-2:] == before[-2:]
    assert not set(after[:-2]) & set(before)
    assert_as_if_each_were_read_alone(found, empty, monkeypatch, "first")

    (empty.folder / "in/1.csv").unlink()  # the last one with a fraction
    found, _ = ingested(empty, "nightly")
    assert found["records"]["count"].dtype == pl.Int64
    assert_as_if_each_were_read_alone(found, empty, monkeypatch, "second")


def test_a_change_has_only_the_files_read_again_that_were_read_with_it(empty, monkeypatch, read_alone):
    monkeypatch.setattr(ingest, "MOST_JOINED", 3)
    for number in range(9):
        empty.configure(CONFIG).write(hour(number), f"in/{number}.csv")
    empty.run(to_stage="ingest")
    (empty.folder / "in/4.csv").unlink()
    assert "in/4.csv is gone" in empty.cli("plan").out
    read, opened = set(), Path.open
    monkeypatch.setattr(Path, "open", lambda path, *a, **k: read.add(path) or opened(path, *a, **k))
    empty.run(to_stage="ingest")
    assert {path.name for path in read if path.parent.name == "in"} == {"3.csv", "5.csv"}
    assert empty.value("SELECT count(*) FROM history.records WHERE run_id = 2") == 32


@pytest.mark.slow
def test_a_source_is_stored_once_for_all_the_runs_that_have_it(empty):
    empty.configure(CONFIG + "[store]\nkeep_runs = 2\n")
    for number in range(5):
        empty.write(hour(number), f"in/{number}.csv")
        (empty.folder / f"in/{number - 2}.csv").unlink(missing_ok=True)
        empty.run(to_stage="ingest")
    listed = empty.rows("SELECT run_id, path FROM history.sources ORDER BY ALL")
    assert listed == [(4, "in/2.csv"), (4, "in/3.csv"), (5, "in/3.csv"), (5, "in/4.csv")]
    assert empty.column("SELECT path[4] FROM _store.source_spans ORDER BY 1") == ["1", "2", "3", "4"]
    assert "in/" not in empty.value("SELECT string_agg(basis) FROM _store.stage_runs")


def test_no_object_is_fetched_again_when_its_neighbours_change(empty, s3, read_alone):
    empty.configure(CONFIG.replace("in/**/*.*", f"{s3.url}/*.csv"))
    for number in range(3):
        s3.put(f"{number}.csv", as_bytes(hour(number), "commas"))
    ingested(empty, "nightly")
    assert len(s3.keys("GET")) == 3
    s3.put("1.csv", as_bytes(hour(7), "commas"))
    assert ingested(empty, "nightly")[0]["records"].height == 12
    assert s3.keys("GET") == ["1.csv"]


def test_a_key_that_stored_json_files_leave_out_is_not_taken_for_gone(empty, monkeypatch):
    monkeypatch.setattr(converted, "MOST_MEMBERS", 1)
    empty.configure(CONFIG).write(as_bytes(hour(1, extra=[1, 2, 3, 5]), "json"), "in/1.json")
    empty.write(as_bytes(hour(2), "json"), "in/2.json")
    ingested(empty, "nightly")
    empty.write(as_bytes(hour(0), "json"), "in/0.json")
    assert_as_if_each_were_read_alone(ingested(empty, "nightly")[0], empty, monkeypatch)
