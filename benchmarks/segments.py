"""Segments: how often the named ones are the known causes, and what the stage adds to a large run."""

import contextlib
import io
import json

import numpy as np
import polars as pl

import ivflow
from _ivflow.config.loading import load_settings
from benchmarks import planted_segments
from benchmarks.labelled import LABELLED, scorer
from benchmarks.measure import IVFLOW, measure, ratio, side_by_side, table
from ivflow._cli.segments import print_segments

STALLS = """
[source]
paths = [{path}]
unit = ["entity"]
time = "time"
every = "1m"
[variables]
stall_rate = "sum(stalled) / sum(viewers)"
[baseline]
[segments]
columns = ["cdn", "bitrate", "device", "p2p", "isp"]
"""
SHOPS, DAYS, FAULTS = 40, 50, 100
VALUES = (3, 4, 5, 8, 12, 20, 50, 200)  # of each column
MEASURES = ("seconds", "price", "weight", "distance")
RUN = [IVFLOW, "run", "--direct", "--force"]


def stalls_figures(folder):
    """What `ivflow segments --format json` names for each incident, against the operators' causes."""
    config = folder / "stalls.toml"
    config.write_text(STALLS.format(path=json.dumps(str(LABELLED / "stalls.parquet"))))
    ivflow.run(config, direct=True)
    settings, labels, named = load_settings(config, ()), pl.read_csv(LABELLED / "stalls_labels.csv"), {}
    for entity in labels["entity"]:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            print_segments(settings, f"{entity} / 2021-01-04 12:00", None, None, "json")
        named[entity] = [json.loads(row["conditions"]) for row in json.loads(printed.getvalue())]
    return scorer("score_segments").figures(named, labels)


def write_orders(folder, records):
    """A file for each day. In `FAULTS` units, one segment is high in one measure."""
    rng, size = np.random.default_rng(0), records // DAYS
    is_faulty = rng.permutation(SHOPS * DAYS).reshape(DAYS, SHOPS) < FAULTS
    for day in range(DAYS):
        shop = rng.integers(SHOPS, size=size)
        codes = {f"c{j}": rng.integers(count, size=size) for j, count in enumerate(VALUES)}
        is_high = is_faulty[day, shop] & (codes[f"c{day % 5}"] == 1)
        frame = pl.DataFrame(
            {
                "shop": shop,
                "time": np.datetime64("2024-01-01", "us")
                + day * np.timedelta64(1, "D")
                + np.zeros(size, "m8[us]"),
                **codes,
                **{
                    name: rng.normal(50, 5, size)
                    + rng.uniform(30, 150) * is_high * (j == day % len(MEASURES))
                    for j, name in enumerate(MEASURES)
                },
            }
        )
        frame = frame.with_columns(pl.format("v{}", name).alias(name) for name in ("shop", *codes))
        frame.write_parquet(folder / f"{day:02}.parquet")


def start_orders(folder, records):
    """The config of `init`, and the same without `[segments]`."""
    write_orders(folder, records)
    init = [IVFLOW, "init", "*.parquet", "--unit", "shop", "--time", "time", "--every", "1d"]
    init += ["--set", "execution.memory_limit=2GB"]
    measure(init, folder)
    without = ["--set", "segments=false", "--set", "database=without.duckdb", "-c", "without.toml"]
    measure([*init, *without], folder)


def cost(folder, records=5_000_000):
    start_orders(folder, records)
    ours, peer = side_by_side(RUN, [*RUN, "-c", "without.toml"], folder, repeats=3)
    peak = measure(RUN, folder).stage_peaks["segments"]
    searched = ivflow.sql(
        "SELECT max(rows_out) FROM stage_runs WHERE stage = 'segments'", folder / "ivflow.toml"
    )
    what = f"{records:,} records, {len(VALUES)} columns, {searched.item()} units searched"
    ratio(what, ours, peer, "without [segments]")
    print(f"the stage's peak memory: {peak:.2f} GB, with a limit of 2 GB", flush=True)


def main(folder):
    print(f"stalls: {stalls_figures(folder)}", flush=True)
    rng = np.random.default_rng(0)
    rows = [
        [kind, *(f"{each:.0%}" for each in planted_segments.rates(rng, kind, 100))]
        for kind in planted_segments.KINDS
    ]
    header = ["statistic", "one condition", "two", "three", "two segments at once", "an even move names none"]
    table("Planted segments, in 100 runs each", header, rows)
    (folder / "orders").mkdir()
    cost(folder / "orders")
