import re
import tomllib

import fastexcel
import polars as pl
import pytest

from ivflow._init import store_name, trial
from tests.support import readings


def start(project, *arguments):
    done = project.cli("init", *arguments, "--set", "stability.refits=0")
    assert done.status == 0, done.err
    assert project.run().status == "succeeded"
    return done.err, tomllib.loads(project.config.read_text())


@pytest.mark.parametrize(
    ("arguments", "units", "variables"),
    [
        (["cars.csv"], 27, 4),
        (["creditcard.csv", "--unit", "Name", "--unit", "Month"], 36, 5),
        (["abalone_rsda.csv"], 24, 7),
        (["spotify_intervals.csv"], 111, 11),
        (["entrecampos_intervals.csv"], 1096, 8),
    ],
)
@pytest.mark.sampled(1)
def test_public_data_run_with_no_edit(empty, shared, arguments, units, variables):
    start(empty, shared / "data" / arguments[0], *arguments[1:])
    assert empty.rows("SELECT n_variables, count(*) FROM scores GROUP BY 1") == [(variables, units)]


@pytest.mark.slow
def test_the_entrecampos_workbooks_run_by_day_untouched(empty, shared):
    files = sorted((shared / "data").glob("entrecampos_20*.xlsx"))
    _, config = start(empty, *files)
    added = tuple(name for name, sql in config["variables"].items() if sql.startswith(("avg(", "count(")))
    assert empty.rows("SELECT count(*), count(DISTINCT _unit) FROM records") == [(26_304, 1_096)]
    sheets = [fastexcel.read_excel(file).load_sheet(0, dtypes="string").to_polars() for file in files]
    hours = pl.concat(sheets, how="diagonal").unpivot(index=config["source"]["time"]).drop_nulls()
    value = pl.col("value").cast(pl.Float64)
    days = hours.group_by(pl.first().str.head(10), "variable").agg(value.min().alias("lower"), value.max())
    stored = empty.sql(
        "SELECT unit, variable, lower, upper FROM intervals ANTI JOIN measures USING (variable)"
    )
    stored = stored.filter(~pl.col("variable").is_in(added))
    assert sorted(stored.rows()) == sorted(days.rows())

    kept = (
        line
        for line in empty.config.read_text().splitlines()
        if not re.search(r"Benzeno|avg\(|count\(", line)
    )
    empty.configure("\n".join(kept)).run()
    counts = empty.rows(
        "SELECT n_variables = 8, count(*) FROM scores WHERE n_variables > 0 GROUP BY 1 ORDER BY 1"
    )
    assert counts == [(False, 183), (True, 913)]


def test_a_unit_is_suggested_and_what_is_left_out_is_said(empty):
    records = readings().with_row_index("id").with_columns(note=pl.format("n{}", "id"))
    said, config = start(empty.write(records), "data.csv")
    assert (config["source"]["unit"], list(config["variables"])) == (["site"], ["x", "y", "z"])
    assert "a suggestion" in said
    assert "left out: id (a row index), note (text)" in said


def test_a_time_column_is_suggested_with_the_order_that_it_shows(empty):
    days = pl.date(2024, 1, 1) + pl.duration(days=pl.col("site").str.slice(1).cast(int))
    _, config = start(empty.write(readings().with_columns(site=days.dt.strftime("%d.%m.%Y"))), "data.csv")
    assert config["source"] == {
        "paths": ["data.csv"],
        "time": "site",
        "every": "1d",
        "date_order": "dmy",
    }
    assert empty.value("SELECT unit FROM scores WHERE rank = 1") == "2024-01-01"


def test_hostile_names_labels_and_paths_stay_text(empty):
    names = ["a'; DROP TABLE x; --", 'b "q" \\ [red]', "select"]
    records = readings().rename(dict(zip("xyz", names, strict=True)))
    path = "it's [a] $file*.csv"
    start(empty.write(records.with_columns(pl.col("site") + "[/b]'\";"), path), path, "--unit", "SITE")
    assert empty.column("SELECT variable FROM barycenter") == names
    assert "\ns00[/b]'\";  " in empty.cli("run", "--direct").out
    assert empty.value("SELECT DISTINCT _file FROM records") == path


def test_an_ambiguous_file_is_decided_with_set_which_the_config_keeps(empty):
    empty.write(readings().with_columns(pl.col(*"xyz") + 200).write_csv(separator=";", float_precision=3))
    refused = empty.cli("init", "data.csv", "--unit", "site")
    assert (refused.status, empty.config.exists()) == (2, False)
    assert "source.decimal" in refused.err
    assert (
        start(empty, "data.csv", "--unit", "site", "--set", "source.decimal=.")[1]["source"]["decimal"] == "."
    )


def test_a_config_is_not_overwritten_unasked(project):
    before = project.config.read_text()
    assert (project.cli("init", "data.csv").status, project.config.read_text()) == (2, before)
    assert project.cli("init", "data.csv", "--force").status == 0
    assert project.config.read_text() != before


def test_it_leaves_out_a_numbering_and_points_out_a_code_and_says_how_to_give_a_setting(project):
    records = readings().with_columns(pl.when(pl.col("y") < 1).then("x").otherwise(pl.lit("k.A.")).alias("x"))
    postcode = pl.col("site").str.slice(1).cast(int) * 7 + 1000
    project.write(
        records.with_columns(**{"Beleg-Nr.": pl.int_range(480) * 3, "PLZ": postcode, "area": postcode})
    )
    command = ["init", "data.csv", "--unit", "site", "-c", "second.toml"]
    assert "--set 'source.missing=" in project.cli(*command).err
    said = project.cli(*command, "--set", 'source.missing=["k.A.", -999]').err
    assert "left out: Beleg-Nr. (an id), PLZ (a code)" in said
    assert "one value within each unit: area;" in said
    assert 'database = "second.duckdb"' in (project.folder / "second.toml").read_text()


def test_the_database_is_named_after_the_config_unless_it_has_a_history(empty):
    config = empty.folder / "orders.toml"
    assert store_name(empty.config) is None
    assert store_name(config, "orders.duckdb") == "orders_results.duckdb"
    config.write_text('[source]\ndatabase = "shop.db"')
    assert store_name(config) == "orders.duckdb"
    empty.database.touch()
    assert store_name(config) == "ivflow.duckdb"
    empty.write(readings()).write(b"", "old.duckdb").configure('database = "old.duckdb"\nbroken')
    assert empty.cli("init", "data.csv", "--unit", "site", "--force").status == 0
    assert 'database = "old.duckdb"' in empty.config.read_text()


@pytest.fixture
def small_excerpts(monkeypatch):
    """Sources of over 200 records count as large. Gives the number of records in each trial."""
    tried = []

    def dry_run(request, sources, run=trial.dry_run):
        (file,) = sources.find(request.settings())
        tried.append((pl.read_csv if file.path.suffix == ".csv" else pl.read_parquet)(file.path).height)
        run(request, sources)

    monkeypatch.setattr(trial, "_MOST_RECORDS", 100)
    monkeypatch.setattr(trial, "dry_run", dry_run)
    return tried


def test_a_large_source_is_counted_whole_and_tried_in_part(empty, small_excerpts):
    empty.write(readings())
    assert "480 records in 40 units" in empty.cli("init", "data.csv").err
    assert empty.run().status == "succeeded"
    assert small_excerpts == [96]


def test_the_whole_source_decides_if_its_excerpt_fails(empty, small_excerpts, monkeypatch):
    monkeypatch.setattr(trial, "_MOST_UNITS", 2)
    assert empty.write(readings()).cli("init", "data.csv").status == 0
    assert small_excerpts == [24, 480]


def test_bad_times_outside_an_excerpt_stop_init(empty, small_excerpts):
    times = [f"2025-03-{1 + row // 16:02} {row % 16:02}:00" for row in range(460)] + ["soon"] * 20
    empty.write(readings().drop("site").with_columns(time=pl.Series(times)))
    done = empty.cli("init", "data.csv", "--time", "time")
    assert '"soon" in column "time" is not a time' in done.err
    assert not empty.config.exists()
