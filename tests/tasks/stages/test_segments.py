"""The stage and the command that say which part of a unit changed."""

import csv
import io
import json
from datetime import datetime, timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from _ivflow import duck
from _ivflow.config.loading import load_settings
from _ivflow.flows.alerting import delivery, webhook
from _ivflow.tasks.stages import segments as stage
from _ivflow.tasks.stages.aggregate.variables import choose_variables
from _ivflow.tasks.stages.segments import search
from _ivflow.tasks.stages.segments.columns import Coded, sql_filter
from _ivflow.tasks.stages.segments.statistics import Measured, statistic_of
from _ivflow.tasks.wording.segments import Finding, Move, sentence
from ivflow import InputError
from tests.support import CASES, Project

SOURCE = '[source]\npaths = ["data.parquet"]\nunit = ["site"]\n'
METHOD = '[baseline]\n[fit]\nshrinkage = "auto"\n[detect]\nrule = "alert"\n[stability]\nrefits = 0\n'
SEGMENTS = '[segments]\ncolumns = ["cdn", "is_paid", "device"]\n'
VARIABLES = '[variables]\nrate = "avg(stalled)"\nwait = "wait"\n'
CONFIG = SOURCE + 'time = "day"\n' + VARIABLES + METHOD + SEGMENTS + "[alerts]\n"
ODD = "=<b>o'neil\x1b[2J"
START = datetime(2024, 3, 4)
FAULT, SLOW = "north / 2024-04-01", "south / 2024-03-24"


def plays(days=30, each=400, sites=("north", "south")):
    """On day 28, the north's paid plays on one CDN stall. On day 20, the south's without a device wait."""
    rng, size = np.random.default_rng(0), days * each * len(sites)
    frame = pl.DataFrame(
        {
            "site": np.tile(sites, days * each),
            "day": np.repeat([START + timedelta(days=day) for day in range(days)], size // days).tolist(),
            "cdn": rng.choice(["a", "b", ODD], size),
            "is_paid": rng.random(size) < 0.5,
            "device": pl.Series(rng.choice(["tv", "phone", "none"], size)).replace("none", None),
            "luck": rng.random(size),
            "wait": rng.uniform(1, 2, size),
        }
    )
    site, day = pl.col("site"), (pl.col("day") - START).dt.total_days()
    stalls = (site == "north") & (day == 28) & (pl.col("cdn") == ODD) & pl.col("is_paid")
    waits = (site == "south") & (day == 20) & pl.col("device").is_null()
    return frame.with_columns(
        stalled=(pl.col("luck") < pl.when(stalls).then(0.9).otherwise(0.04)).cast(pl.Int64),
        wait=pl.col("wait") + 5 * waits,
    ).drop("luck")


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("video")).configure(CONFIG).write(plays(), "data.parquet")
    project.run()
    return project


def test_a_webhook_gets_the_segment_as_a_field(video):
    settings = load_settings(video.config)
    (alert,) = [each for each in delivery.read_entries(settings).alerts if each.entity == "north"]
    (incident,) = json.loads(webhook.body(settings, alert))["incidents"]
    best = video.value(f"SELECT segment FROM segments WHERE unit = '{FAULT}' AND rank = 1")
    assert [(each["variable"], each["segment"]) for each in incident["variables"]] == [("rate", best)]


def asked(project, unit, *flags):
    done = project.cli("segments", unit, "--format", "json", *flags)
    assert done.status == 0, done.err
    return json.loads(done.out)


def usual_days(project, unit, *flags):
    heading = project.cli("segments", unit, *flags).out.splitlines()[0].partition(", against ")[2]
    return [each[-5:] for each in heading.split(", ")]


def test_the_view_and_the_command_name_the_segment_and_select_its_records(video):
    for unit, variable, statistic, conditions in (
        (FAULT, "rate", "mean", {"cdn": ODD, "is_paid": "true"}),
        (SLOW, "wait", "upper", {"device": None}),
    ):
        (row,) = stored = video.json(f"FROM segments WHERE unit = '{unit}' AND variable = '{variable}'")
        assert (json.loads(row["conditions"]), row["statistic"]) == (conditions, statistic)
        assert asked(video, unit, "--variable", variable) == stored
        figures = f"SELECT count(*), {'avg(stalled)' if unit == FAULT else 'max(wait)'} FROM assigned"
        (found,) = video.rows(f"{figures} WHERE {row['sql_filter']}")
        assert found == pytest.approx((row["n_records"], row["value"]))
        assert 0.8 < row["share"] < 1.2


def test_the_explanation_the_alert_and_the_incident_have_the_same_sentence(video):
    text = video.value(
        f"SELECT text FROM _store.segment_summaries WHERE unit = '{FAULT}' AND variable = 'rate'"
    )
    assert f"of the rise is in cdn {ODD!r} with is_paid true: " in text
    assert "% there, against a usual " in text
    assert text in video.value("SELECT text FROM alerts WHERE entity = 'north'")
    for command in (("explain", FAULT), ("incidents",), ("segments", "north / 2024-04-01 13:00")):
        printed = video.cli(*command).out
        assert text in printed
        assert "\x1b" not in printed
    assert video.value(f"SELECT segment FROM incidents WHERE peak_unit = '{SLOW}'") == "device is null"
    rows = list(csv.DictReader(io.StringIO(video.cli("segments", SLOW, "--format", "csv").out)))
    assert rows[0]["segment"] == "device is null"


def test_usual_buckets_are_the_nearest_earlier_regular_ones_or_else_later(video):
    query = "SELECT strftime(bucket, '%m-%d') FROM scores WHERE entity = 'south' AND verdict = 'regular'"
    regular = sorted(video.column(query))
    assert "03-24" not in regular
    assert usual_days(video, "south / 2024-03-26") == [day for day in regular if day < "03-26"][-8:]
    assert usual_days(video, "south / 2024-03-05") == [day for day in regular if day != "03-05"][:8]


def test_usual_buckets_follow_the_season(empty):
    frame = plays(each=20).with_columns(pl.col("wait") + 10 * (pl.col("day").dt.weekday() > 5))
    empty.configure(CONFIG.replace("[baseline]", '[baseline]\nseason = "week"')).write(
        frame, "data.parquet"
    ).run()
    days = usual_days(empty, "north / 2024-03-30")
    assert len(days) >= 4
    assert all(datetime.fromisoformat(f"2024-{day}").weekday() >= 5 for day in days)


@pytest.mark.slow
def test_other_columns_rerun_nothing_earlier_and_batches_change_nothing(empty, video, monkeypatch):
    empty.configure(CONFIG).write(plays(), "data.parquet").run("segments.columns=cdn")
    monkeypatch.setattr(search, "_PREFERRED_ROWS", 1)
    assert empty.ran() == ["segments", "monitor"]
    assert empty.rows("FROM segments") == video.rows("FROM segments")
    assert empty.ran() == ["monitor"]

    monkeypatch.setattr(stage, "MOST_UNITS", 1)
    empty.cli("forget")
    empty.run()
    newest = empty.value("SELECT unit FROM outliers ORDER BY bucket DESC, rank LIMIT 1")
    assert set(empty.column("SELECT unit FROM segments")) == {newest} == {FAULT}
    assert "did not search its segments" in empty.cli("explain", SLOW).out

    empty.configure(CONFIG + "[store]\nkeep_records = 1").write(plays(days=29), "data.parquet").run()
    done = empty.cli("segments", FAULT, "--run", 4)
    assert (done.status, "were pruned" in done.err, "brings them back" in done.err) == (2, True, True)


def test_four_earlier_buckets_are_enough_even_if_nothing_could_be_fitted(empty):
    frame = plays(days=29, sites=["north"]).filter(pl.col("day") >= datetime(2024, 3, 28))
    config = SOURCE + 'time = "day"\n[detect]\nrule = "farness"\n' + VARIABLES + SEGMENTS
    empty.configure(config).write(frame, "data.parquet")
    with pytest.raises(InputError):
        empty.run(
            *(f"variables.w{power}=wait ** {power}" for power in range(2, 8))
        )  # too many for five units
    assert json.loads(asked(empty, FAULT)[0]["conditions"]) == {"cdn": ODD, "is_paid": "true"}
    assert "did you mean" in empty.cli("segments", "north / 2024-04-02").err


def test_without_time_a_unit_is_compared_with_regular_ones_by_any_aggregate(empty):
    frame = plays().with_columns(site=pl.format("{} {}", "site", pl.col("day").dt.ordinal_day()))
    variables = (
        '[variables]\nslowest = "quantile_cont(wait, 0.9)"\nstalls = "count(*) FILTER (stalled = 1)"\n'
    )
    empty.configure(SOURCE + variables + METHOD + SEGMENTS).write(frame, "data.parquet").run()
    query = "SELECT unit, variable, statistic, conditions FROM segments WHERE rank = 1"
    assert set(empty.rows(query)) >= {
        ("north 92", "stalls", "sum", json.dumps({"cdn": ODD, "is_paid": "true"})),
        ("south 84", "slowest", "aggregate", '{"device": null}'),
    }


def test_a_counter_is_searched_by_its_increases_and_dropped_records_do_not_count(empty):
    frame = plays().with_columns(
        pl.col("day") + pl.duration(seconds=216 * pl.int_range(pl.len()).over("site", "day")),
        total=pl.col("wait").cum_sum().over("site"),
    )
    source = SOURCE + 'time = "day"\ncounters = ["total"]\n[dedupe]\nexact = true\n'
    empty.configure(source + '[variables]\nused = "sum(total)"\n' + METHOD + SEGMENTS)
    empty.write(pl.concat([frame, frame.filter(cdn="a")]), "data.parquet").run()
    own = frame.filter(pl.col("device").is_null(), pl.col("day").dt.ordinal_day() == 84, site="south")
    (row,) = empty.rows(f"SELECT segment, n_records, value FROM segments WHERE unit = '{SLOW}'")
    assert row == ("device is null", own.height, pytest.approx(own["wait"].sum()))


@pytest.mark.parametrize(
    ("column", "cause"), [("wait", "holds ids"), ("site", "part of the unit"), ("cdm", 'did you mean "cdn"')]
)
def test_a_column_that_cannot_serve_is_refused_by_name(video, column, cause):
    video.write(CONFIG.replace('"is_paid"', f'"{column}"'), "other.toml")
    done = video.cli("segments", FAULT, "-c", "other.toml")
    assert (done.status, f'"{column}"' in done.err, cause in done.err) == (2, True, True)


@pytest.mark.slow
def test_a_measure_that_cannot_be_searched_is_refused_with_the_reason(empty):
    mix = pl.read_csv(CASES / "plain/category_mix.csv")
    again = mix.filter(pl.col("created").str.starts_with("2025-05-05"), store="uk")
    empty.write(pl.concat([mix, again]).sort("created").write_csv())
    assert empty.cli("init", "data.csv", "--unit", "store", "--time", "created", "--every", "1d").status == 0
    empty.run()
    query = "SELECT variable FROM measures WHERE unit = 'uk / 2025-05-05' AND variable LIKE '%.repeats'"
    repeats = empty.value(query)
    for arguments, cause in (
        (["uk / 2025-05-09"], 'channel.values is a measure of "channel"'),
        (["uk / 2025-05-09", "--variable", "channel.values", "--format", "json"], "has no other column"),
        (["uk / 2025-05-05", "--variable", repeats], f"{repeats} is a measure that no condition"),
    ):
        done = empty.cli("segments", *arguments)
        assert (done.status, cause in done.err, "--variable (basket" in done.err) == (2, True, True), done.err
    assert empty.cli("segments", "uk / 2025-05-09", "--variable", "basket").status == 0


def test_a_source_of_intervals_has_none(empty):
    low = np.random.default_rng(0).normal(size=30)
    frame = pl.DataFrame({"site": list(map(str, range(30))), "cdn": "a", "x_min": low, "x_max": low + 1})
    empty.configure(SOURCE + '[segments]\ncolumns = "cdn"').write(frame, "data.parquet").run(
        "stability.refits=0"
    )
    assert empty.rows("FROM segments") == []
    assert "need records" in empty.warnings()
    assert "need records" in empty.cli("segments", "3").err


def test_init_lists_text_codes_and_booleans_but_no_ids_or_free_text(empty):
    number = pl.int_range(pl.len())
    frame = plays(each=50).with_columns(
        zip=10_000 + number % 7,
        user_id=pl.format("u{}", number % 51),
        order=pl.format("x{}", number),
        remark=pl.format("the film stopped again after {} minutes or so", number % 9),
        country=pl.col("site").str.to_uppercase(),
        weekday=pl.col("day").dt.strftime("%a"),
    )
    done = empty.write(frame, "data.parquet").cli("init", "data.parquet", "--unit", "site", "--time", "day")
    assert done.status == 0, done.err
    assert load_settings(empty.config, ()).segments.columns == ["cdn", "is_paid", "device", "zip"]


@pytest.mark.parametrize(
    ("sql", "name"),
    [
        ("count(*)", "count"),
        ("count(a)", "sum"),
        ("count(t) FILTER (b > 2)", "sum"),
        ("count_if(a > 0) - 2 * sum(b)", "sum"),
        ("sum(ln(b)) / 60", "sum"),
        ("avg(a) FILTER (t = 'x') * 100", "mean"),
        ("100.0 * sum(a) / count(*)", "mean"),
        ("sum(a)::DOUBLE / nullif(sum(b), 0)", "mean"),
        ("count(*) FILTER (a > 0) / count(a)", "mean"),
        ("median(a)", "aggregate"),
        ("count(DISTINCT t)", "aggregate"),
        ("avg(a) / avg(b)", "aggregate"),
        ("1 / sum(b)", "aggregate"),
        ("sum(a)::INTEGER", "aggregate"),
    ],
)
def test_a_variables_statistic_gives_its_value(sql, name):
    frame = pl.DataFrame(
        {"a": [1.5, None, -2, float("nan"), 7.25], "b": [0, 3, None, 4, 5], "t": ["x", "y", "x", "x", None]}
    )
    (variable,) = choose_variables({"v": sql}, frame.columns, ())
    assert statistic_of(variable.expression.aggregate).name == name
    measured, rows = Measured.of(variable, frame), np.arange(5)
    whole, value = measured.function(rows)(rows), measured.arrays.get("value")
    if name == "mean":
        assert np.nansum(value) / measured.arrays.get("per", ~np.isnan(value)).sum() == pytest.approx(whole)
    elif name != "aggregate":
        assert (5 if name == "count" else value.sum()) == pytest.approx(whole)
    else:
        assert whole == pytest.approx(duckdb_value(sql, frame.fill_nan(None)))


def duckdb_value(sql, frame):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("assigned", duck.Stream(frame))
        return duck.scalar(connection, f"SELECT {sql} FROM assigned")


TEXTS = st.text(max_size=4) | st.sampled_from(
    ["", "' OR ''='", "a\0b", "\\", "NULL", "A", "a", "a ", "?", "\n--"]
)
CELLS = {
    pl.String: TEXTS,
    pl.Boolean: st.booleans(),
    pl.Int64: st.integers(-(2**63), 2**63 - 1),
    pl.Float64: st.floats(),
    pl.Float32: st.floats(width=32),
    pl.Date: st.dates(),
}


@given(st.data(), st.sampled_from(list(CELLS)), st.sampled_from(['a "b"', "select", "x'; --"]), TEXTS)
def test_a_filter_selects_exactly_its_records(data, kind, name, unit):
    cells = data.draw(st.lists(st.none() | CELLS[kind], min_size=1, max_size=6))
    column = pl.Series(name, cells * 2, kind)
    frame = column.to_frame().with_columns(_unit=pl.Series([unit] * len(cells) + [f"{unit}'"] * len(cells)))
    coded = Coded.of(column)
    code = int(data.draw(st.sampled_from(coded.codes.tolist())))
    condition = sql_filter(unit, {name: coded.values[code]}, [name])
    assert condition.isprintable()
    selected = duckdb_value(f"list(index ORDER BY index) FILTER ({condition})", frame.with_row_index())
    assert selected == np.flatnonzero(coded.codes[: len(cells)] == code).tolist()


def test_the_sentences():
    rate, nan = Move("mean", True, True, 0.1, 0.04, 900), float("nan")
    assert sentence(rate, Finding({"cdn": "5", "bitrate": "500"}, 0.83, 0.31, 0.04, 90, 80)) == (
        "83% of the rise is in cdn 5 with bitrate 500: 31% there, against a usual 4%"
    )
    assert sentence(
        Move("lower", False, False, 700, 169, 60), Finding({"dest": "BWI"}, 1, nan, 169, 0, 6)
    ) == ("dest = BWI is gone, which accounts for all of the rise: it usually has 6 records")
    assert sentence(
        Move("upper", False, False, 1, 2, 9), Finding({"v": None}, 0.5, 1.2341, 1.2349, 5, 5)
    ) == ("50% of the fall is in a missing v: the upper bound is 1.234 there, against a usual 1.235")
    assert (
        sentence(rate, None)
        == "No segment accounts for the rise: all moved alike, as far as 900 records can tell"
    )
