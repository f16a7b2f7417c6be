"""A first run on 3,000 hourly files, against one on a single file with the same records."""

import shutil
from datetime import datetime

import numpy as np
import polars as pl

from benchmarks.measure import IVFLOW, measure, ratio, side_by_side

FILES, MACHINES, RECORDS, VARIABLES = 3_000, 10, 10, 6
"""RECORDS is for each machine in each file."""
WRITERS = {
    "csv": pl.DataFrame.write_csv,
    "parquet": pl.DataFrame.write_parquet,
    "jsonl": pl.DataFrame.write_ndjson,
}


def records():
    rng, ticks = np.random.default_rng(0), FILES * RECORDS
    machine, tick = np.tile(np.arange(MACHINES), ticks), np.arange(ticks).repeat(MACHINES)
    values = {
        f"x{j}": (level[machine] * (1 + 0.05 * rng.standard_normal(len(tick)))).round(3)
        for j, level in enumerate(rng.uniform(10, 100, (VARIABLES, MACHINES)))
    }
    time = np.datetime64(datetime(2020, 1, 1), "us") + tick * np.timedelta64(3_600 // RECORDS, "s")
    frame = pl.DataFrame({"machine": machine, "time": time, **values})
    return frame.with_columns(machine=pl.format("m{}", "machine"))


def write_both(folder, ending):
    """The folders `one` and `many`, each with the config that `init` writes for the single file."""
    one, many, frame = folder / "one", folder / "many", records()
    one.mkdir(parents=True)
    many.mkdir()
    WRITERS[ending](frame, one / f"all.{ending}")
    for number, hour in enumerate(frame.iter_slices(MACHINES * RECORDS)):
        WRITERS[ending](hour, many / f"{number:04}.{ending}")
    measure([IVFLOW, "init", f"*.{ending}", "--unit", "machine", "--time", "time", "--every", "1d"], one)
    shutil.copy(one / "ivflow.toml", many)


def compare(folder, ending):
    def start_afresh():
        for database in folder.glob("*/ivflow.duckdb"):
            database.unlink()
            shutil.rmtree(f"{database}.d")

    write_both(folder, ending)
    many, one = ([IVFLOW, "run", "--direct", "--config", f"{each}/ivflow.toml"] for each in ("many", "one"))
    ratio(f"{FILES:,} files of {ending}", *side_by_side(many, one, folder, 3, start_afresh), "one file")


def main(folder):
    for ending in WRITERS:
        compare(folder / ending, ending)
