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


def nights(folder, days, count):
    """The median seconds of the last three nights."""
    folder.mkdir()
    for number in range(days):
        write_day(folder, number)
        if number == 20:
            measure(
                [IVFLOW, "init", "*.parquet", "--unit", "machine", "--time", "time", "--every", "1d"], folder
            )
    print(f"{days} days from nothing: {measure(RUN, folder).seconds:.1f} s", flush=True)
    seconds, sizes = [], [_megabytes(folder)]
    for night in range(count):
        write_day(folder, days + night)
        seconds.append(measure(RUN, folder).seconds)
        sizes.append(_megabytes(folder))
    print(f"its nights: {', '.join(f'{each:.1f}' for each in seconds)} s")
    print(
        f"the database: {sizes[0]:.0f} MB at first, and at most {max(sizes):.0f} MB in {count} nights;"
        f" ratio {max(sizes) / sizes[0]:.2f}",
        flush=True,
    )
    return statistics.median(seconds[-3:])


def _megabytes(folder):
    return (folder / "ivflow.duckdb").stat().st_size / 1e6


def half_a_year(folder):
    night = nights(folder, 180, 30)
    for stage in ("baseline", "latent"):  # neither reads a record, and the second reuses the baseline too
        rerun = statistics.median(measure([*RUN, "--from", stage], folder).seconds for _ in range(3))
        ratio("one more day on 180", night, rerun, f"--from {stage}")


def five_years(folder):
    folder.mkdir()
    long, short = (nights(folder / str(days), days, 4) for days in (1800, 450))
    ratio("one more day on 1,800", long, short, "on 450")


def main(folder):
    half_a_year(folder / "half a year")
    five_years(folder / "five years")
