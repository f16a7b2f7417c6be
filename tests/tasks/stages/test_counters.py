from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from _ivflow.errors import InputError
from _ivflow.tasks.records.increases import increases
from tests.support import CASES, aggregated

START = datetime(2025, 3, 1)
CONFIG = '[source]\npaths = "data/*"\nunit = "box"\ntime = "t"\nevery = "1h"\ncounters = "N"\n'
N = None


@pytest.mark.parametrize(
    ("minutes", "totals", "expected"),
    [
        (range(4), [5, 7, 7, 12], [N, 2, 0, 5]),
        (range(5), [100, 110, 3, 13, 23], [N, 10, N, 10, 10]),
        (range(5), [100, 110, 0, 130, 140], [N, 10, N, 10, 10]),
        ([0, 1, 4, 5, 6], [0, 10, 40, 50, 60], [N, 10, 10, 10, 10]),
        ([0, 90, 91, 92], [0, 900, 910, 920], [N, N, 10, 10]),
        ([0, 1, 1, 2], [0, 10, 10, 20], [N, 10, N, 10]),
        ([0, 0, 1, 1], [0, 10, 20, 30], [N, 10, 10, 10]),
        ([0, 1, 1, 2, 2, 3, 3, 4], [0, 10, 40, 20, 50, 30, 60, 70], [N, 10, N, N, N, N, 10, 10]),
        (range(4), [1e6 + 0.1, 1e6 + 0.2, 1e6 + 0.2 - 1e-9, 1e6 + 0.3], [N, 0.1, 0, 0.1]),
        (range(3), [2**62, 2**62 + 1, 2**62 + 3], [N, 1, 2]),
    ],
    ids=["plain", "reset", "glitch", "gap", "long gap", "repeat", "coarse", "clocks back", "jitter", "huge"],
)
def test_each_reading_gets_its_increase(minutes, totals, expected):
    one = pl.DataFrame({"time": [START + timedelta(minutes=each) for each in minutes], "total": totals})
    both = pl.concat(one.with_columns(entity=pl.lit(name)) for name in "ab")
    assert increases(both, "1h")["increase"].to_list() == expected * 2


def meters(count, step=10):
    """Two boxes' readings `n`, with the increases `gain` that they were made from."""
    rng = np.random.default_rng(0)
    t = [START + timedelta(minutes=step * each) for each in range(count)]
    records = pl.concat(
        pl.DataFrame({"t": t, "box": box, "gain": rng.integers(0, 99, count)}) for box in ("a", "b / c")
    )
    return records.with_columns(n=pl.col("gain").cum_sum())


@pytest.mark.parametrize("engine", ["local", pytest.param("dask", marks=pytest.mark.slow)])
def test_files_in_any_order_and_little_memory_give_the_true_increases(empty, engine):
    records = meters(900)
    empty.configure(CONFIG + '[variables]\nn = "n"\ntotal = "sum(n)"\n[dedupe]\nexact = true')
    shuffled = pl.concat([records, records[:50]]).sample(fraction=1, shuffle=True, seed=0)
    for number, piece in enumerate(shuffled.iter_slices(700)):
        spelt = piece.with_columns(pl.col("t").dt.strftime("%d %b %Y %H:%M")) if number else piece
        empty.write(spelt, f"data/{number}.csv")
    gain, label = pl.col("gain"), pl.format("{} / {}", "box", pl.col("t").dt.strftime("%F %H:00"))
    true = (
        records.filter(pl.col("t") > START)
        .group_by(label)
        .agg(low=gain.min(), high=gain.max(), sum=gain.sum())
    )
    expected = [
        row
        for unit, low, high, total in true.rows()
        for row in [(unit, "n", low, high), (unit, "total", total, total)]
    ]
    settings = ["execution.memory_limit=200kB"] + ["execution.engine=dask", "execution.workers=1"] * (
        engine == "dask"
    )
    # The first reading's increase is not known, so the sum takes it to be like those after it.
    first = [(f"{box} / 2025-03-01 00:00", "total") for box in ("a", "b / c")]
    found = aggregated(empty, *settings)
    assert [row for row in found if row[:2] not in first] == sorted(
        row for row in expected if row[:2] not in first
    )
    # The copies whose times are spelt differently are no exact duplicates, and reach the counter.
    assert 0 < empty.value("SELECT count(*) FROM history.dropped") < 50


def test_a_new_file_continues_from_the_old_ones_past_an_empty_reading(empty):
    records = meters(120).with_columns(n=pl.when(pl.col("t") != START + timedelta(minutes=1130)).then("n"))
    is_new = pl.col("t") >= START + timedelta(hours=19)
    empty.configure(CONFIG + '[variables]\nn = "sum(n)"').write(records.filter(~is_new), "data/0.csv")
    aggregated(empty)
    found = {row[0]: row[2] for row in aggregated(empty.write(records.filter(is_new), "data/1.csv"))}
    gain = records["gain"]
    assert found["a / 2025-03-01 19:00"] == gain[113:115].sum() / 2 + gain[115:120].sum()


@pytest.mark.parametrize("is_from_init", [False, True])
@pytest.mark.sampled(1)
def test_a_sum_is_the_true_increase_despite_missed_readings_and_a_reset(empty, is_from_init):
    number = pl.int_range(pl.len()).over("box")
    records = meters(6 * 24 * 4).with_columns(gain=100 + pl.col("gain") % 5)
    records = records.with_columns(n=pl.col("gain").cum_sum().over("box", number >= 555))
    missed = [530, 531, 539, 540, *range(565, 569)]  # within an hour, across its end, and a long gap
    empty.write(records.filter(~number.is_in(missed)).drop("gain"), "data/0.csv")
    empty.configure(CONFIG + '[variables]\nstep = "n"\ntotal = "sum(n)"\n[alerts]')
    if is_from_init:
        flags = "--force --unit box --time t --every 1h --set source.counters=n --set variables.total=sum(n)"
        assert empty.cli("init", "data/*", *flags.split()).status == 0
    empty.run()
    true = (
        records.filter(box="a").group_by(pl.col("t").dt.truncate("1h")).agg(pl.sum("gain")).sort("t")["gain"]
    )
    found = empty.column(
        "SELECT lower FROM intervals WHERE variable = 'total' AND unit LIKE 'a /%' ORDER BY unit"
    )
    assert found[1:89] + found[91:] == true[1:89].to_list() + true[91:].to_list()
    assert sum(found[89:91]) == pytest.approx(true[89:91].sum())
    assert found == pytest.approx(true.to_list(), abs=4)
    assert empty.rows("FROM alerts") == []


def test_a_bucket_with_only_a_reset_is_not_silent(empty):
    records = meters(200, step=60).with_columns(
        pl.col("n") - pl.col("n").get(150) * (pl.int_range(400) >= 150)
    )
    empty.configure(CONFIG + '[variables]\nn = "n"\n[baseline]\n[alerts]').write(records, "data/0.csv").run()
    assert empty.value("SELECT count(*) FROM incidents WHERE kind = 'silent'") == 0
    assert 'the counter "n" has no increase for 1 reading at a reset' in empty.warnings()
    assert "missing or non-finite" not in empty.warnings()


@pytest.mark.parametrize(
    ("config", "said"),
    [
        (CONFIG.replace('"N"', '"m"'), 'source.counters: the source has no column "m"'),
        (CONFIG.replace('"N"', '"box"'), '"box" is not read as numbers'),
        (CONFIG.replace('time = "t"\nevery = "1h"\n', ""), "source.counters needs source.time"),
    ],
)
def test_a_counter_that_cannot_be_one_is_refused(empty, config, said):
    with pytest.raises(InputError, match=said):
        empty.configure(config).write(meters(20), "data/0.csv").run()


def test_the_burst_of_a_running_total_is_told_as_an_increase(empty):
    empty.write((CASES / "life/counter.csv").read_bytes())
    done = empty.cli("init", "data.csv", "--unit", "router", "--time", "time", "--every", "1h")
    assert 'source.counters = ["bytes_sent"]' in done.err
    empty.run()
    ((entity, started, text),) = empty.rows("SELECT entity, started, text FROM incidents")
    assert (entity, started) == ("gw2", datetime(2025, 2, 17, 14))
    assert "(increase per reading)" in text
