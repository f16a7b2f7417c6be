"""What one more day costs, and how the database grows, with 200 machines and the config of `init`."""

import statistics
from datetime import datetime

import numpy as np
import polars as pl

from benchmarks.measure import IVFLOW, measure, ratio

MACHINES, RECORDS, VARIABLES = 200, 240, 6
RUN = [IVFLOW, "run", "--direct"]


def write_day(folder, number):
    rng, levels = (
        np.random.default_rng(number),
        np.random.default_rng(0).uniform(10, 100, (VARIABLES, MACHINES)),
    )
    machine, tick = (
        np.tile(np.arange(MACHINES), RECORDS),
        np.arange(RECORDS).repeat(MACHINES) + number * RECORDS,
    )
    values = {
        f"x{j}": each[machine] * (1 + 0.05 * rng.standard_normal(len(tick))) for j, each in enumerate(levels)
    }
    time = np.datetime64(datetime(2020, 1, 1), "us") + tick * np.timedelta64(86_400 // RECORDS, "s")
    frame = pl.DataFrame({"machine": machine, "time": time, **values})
    frame.with_columns(machine=pl.format("m{}", "machine")).write_parquet(folder / f"{number:05}.parquet")


def start(folder, days):
    folder.mkdir(parents=True)
    for number in range(days):
        write_day(folder, number)
        if number == 20:
            measure(
                [IVFLOW, "init", "*.parquet", "--unit", "machine", "--time", "time", "--every", "1d"], folder
            )
    seconds = measure(RUN, folder).seconds
    print(f"{days} days from nothing: {seconds:.1f} s, {_megabytes(folder):.0f} MB", flush=True)
    return folder


def night(folder):
    write_day(folder, len(list(folder.glob("*.parquet"))))
    return measure(RUN, folder).seconds


def _megabytes(folder):
    return (folder / "ivflow.duckdb").stat().st_size / 1e6


def half_a_year(folder):
    sizes = [_megabytes(folder := start(folder / "half a year", 180))]
    for _ in range(30):
        night(folder)
        sizes.append(_megabytes(folder))
    print(f"the database: at most {max(sizes):.0f} MB in 30 nights; ratio {max(sizes) / sizes[0]:.2f}")
    # Neither rerun reads a record, and the second reuses the baseline too. All three take turns.
    stages = ("baseline", "latent")
    rounds = [
        (night(folder), *(measure([*RUN, "--from", each], folder).seconds for each in stages))
        for _ in range(3)
    ]
    ours, *reruns = map(statistics.median, zip(*rounds, strict=True))
    for stage, rerun in zip(stages, reruns, strict=True):
        ratio("one more day on half a year", ours, rerun, f"--from {stage}")


def five_years(folder):
    folders = [start(folder / str(days), days) for days in (1800, 450)]
    rounds = [list(map(night, folders)) for _ in range(5)]
    ratio("one more day on 1,800", *map(statistics.median, zip(*rounds, strict=True)), "on 450")


def main(folder):
    half_a_year(folder)
    five_years(folder)
