"""What the columns' measures find in other tables, and that they are silent on clean ones."""

import shutil
from datetime import datetime

import numpy as np
import polars as pl
import pytest

from benchmarks.tables import damage_found, table
from tests.fleet import SOURCE, day, during, machines
from tests.support import CASES, Project

QUIET = "[stability]\nrefits = 0\n[alerts]\n"
KEYS = '[source]\npaths = "*.parquet"\nunit = "shop"\ntime = "time"\n'


def test_a_new_label_that_takes_over_is_the_only_incident(empty):
    shutil.copy(CASES / "plain/category_mix.csv", empty.folder)
    assert empty.cli("init", "category_mix.csv", "--unit", "store", "--time", "created").status == 0
    empty.run()
    assert empty.rows("SELECT entity, started, ended, top_variable FROM incidents") == [
        ("uk", datetime(2025, 5, 8), datetime(2025, 5, 9), "channel.values")
    ]


@pytest.mark.slow
def test_a_table_without_numbers_is_monitored_and_a_column_can_be_ignored(empty):
    records = table(30, 200, numbers=0, texts=2)
    last = (pl.col("shop") == "shop 1") & (pl.col("time") >= day(29))
    damaged = records.with_columns(
        pl.when(last).then(pl.col("text_0").str.to_uppercase()).otherwise("text_0")
    )
    assert (
        empty.write(damaged, "a.parquet").cli("init", "a.parquet", "--unit", "shop", "--time", "time").status
        == 0
    )
    empty.run()
    assert "text_0 has capital letters in 100% of records; usually in none" in empty.value(
        "SELECT text FROM alerts"
    )
    assert empty.configure(KEYS + QUIET).run().outliers["top_variable"].to_list() == ["text_0.shape"]
    assert empty.run('quality.ignore=["text_0"]').outliers.is_empty()
    assert empty.run("quality=false", 'variables.n="count(*)"').outliers.is_empty()


def test_a_variable_that_loses_all_its_values_is_told_without_quality(empty):
    temp, some = pl.col("temp"), pl.col("time").dt.hour() < 12
    lost = during("web-1", 39) | (during("web-2", 39) & some)
    empty.configure(SOURCE + '[variables]\ncpu = "cpu"\nheat = "temp + 1"\n' + QUIET)
    empty.write(machines().with_columns(pl.when(~lost).then(temp))).run()
    assert empty.column("SELECT entity FROM alerts") == ["web-1"]
    assert "heat is missing in 100% of records" in empty.value("SELECT text FROM alerts")


@pytest.mark.slow
def test_a_corrected_label_has_its_unit_scored_again(empty):
    records = table(30, 200, numbers=1, texts=1)
    empty.configure(KEYS + QUIET).write(records, "a.parquet").run()
    then = (pl.col("shop") == "shop 0") & (pl.col("time").dt.date() == day(5).date())
    empty.write(records.with_columns(pl.when(~then).then("text_0")), "a.parquet").run()
    assert empty.rows("SELECT bucket, top_variable FROM scores WHERE scored_in = 2") == [
        (day(5), "text_0.missing")
    ]


@pytest.mark.slow
def test_files_that_gain_lose_or_retype_a_column_give_one_alert_each(empty):
    records = table(34, 100, numbers=2, texts=1)
    empty.configure(KEYS.replace("parquet", "csv") + QUIET).write(
        records.filter(pl.col("time") < day(30)), "0.csv"
    ).run()
    changes = {
        30: lambda rows: rows.drop("text_0"),
        31: lambda rows: rows.drop("text_0"),
        32: lambda rows: rows.drop("text_0").with_columns(note=pl.lit("a")),
        33: lambda rows: rows.drop("text_0").with_columns(note=pl.lit("a"), number_1=pl.lit("high")),
    }
    for number, change in changes.items():
        empty.write(
            change(records.filter(pl.col("time").dt.date() == day(number).date())), f"{number}.csv"
        ).run()
    told = empty.rows("SELECT kind, regexp_extract(text, ': ([^.]*)', 1) FROM alerts")
    assert told == [
        ("schema", each)
        for each in ("text_0 is gone", "note is new", "number_1 holds text, and held numbers")
    ]


def test_a_typed_column_of_fractions_that_turns_to_text_is_a_schema_alert(empty):
    records = table(31, 100, numbers=2, texts=1)
    is_last = pl.col("time") >= day(30)
    empty.configure(KEYS + QUIET).write(records.filter(~is_last), "0.parquet").run()
    empty.write(records.filter(is_last).with_columns(number_1=pl.lit("high")), "1.parquet").run()
    ((kind, text),) = empty.rows("SELECT kind, text FROM alerts")
    assert kind == "schema"
    assert "number_1 holds text, and held numbers" in text


@pytest.mark.slow
def test_a_delay_can_be_given_for_a_column(empty):
    records = machines().with_columns(pl.when(pl.col("time") < day(37)).then("temp").otherwise(0))
    empty.configure(SOURCE + 'delay = { temp = "3d" }\n' + QUIET).write(
        records.filter(pl.col("time") < day(40))
    ).run()
    assert empty.rows("FROM outliers") == []
    assert empty.value(
        "SELECT max(bucket) FROM shapley JOIN units USING (unit) WHERE variable = 'temp'"
    ) == day(36)
    empty.write(machines(41).filter(pl.col("time") >= day(40)), "later.csv").run()
    assert empty.column("SELECT DISTINCT bucket FROM outliers") == [day(37)]
    assert len(empty.rows("FROM alerts")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "dask"])
def test_the_profiles_do_not_depend_on_partitions_or_the_engine(empty, tmp_path, engine):
    records = table(10, 600, numbers=2, texts=6)
    records = pl.concat([records, records.head(500)])
    whole = Project(tmp_path / "whole").configure(KEYS + QUIET).write(records, "a.parquet")
    whole.run(to_stage="aggregate")
    empty.configure(KEYS + QUIET).write(records, "a.parquet")
    empty.run("execution.memory_limit=1MB", f"execution.engine={engine}", to_stage="aggregate")
    query = 'SELECT unit, "column", n_records, keys, counts FROM _store.profiles ORDER BY ALL'
    assert empty.rows(query) == whole.rows(query) != []


@pytest.mark.slow
def test_clean_tables_are_seldom_flagged(tmp_path):
    flagged = []
    for seed, size in enumerate(np.geomspace(5, 5000, 40).astype(int)):
        project = Project(tmp_path / str(seed)).write(table(40, size, 15, 15, seed, shops=3), "a.parquet")
        assert (
            project.cli("init", "a.parquet", "--unit", "shop", "--time", "time", "--every", "1d").status == 0
        )
        flagged += [(size, project.run("stability.refits=0").outliers["top_variable"].to_list())]
        shutil.rmtree(project.folder)
    assert sum(bool(names) for _, names in flagged) <= 2, [each for each in flagged if each[1]]


@pytest.mark.slow
@pytest.mark.usefixtures("shared")
@pytest.mark.parametrize("name", ["retail", "houston"])
def test_most_damage_to_a_real_table_is_found_and_named(tmp_path, name):
    found = damage_found(tmp_path / name, name, seed=0)
    assert min(found["found"], found["named"]) >= 0.8
