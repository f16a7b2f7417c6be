"""Twenty small monitors under `run --all`, against twenty separate runs. The aim is half the time."""

import os
import shutil

import numpy as np
import polars as pl

from benchmarks.measure import IVFLOW, measure, ratio

MONITORS = 20
MACHINES, DAYS = 5, 40
MODES = {"with --direct": ["--direct"], "with Prefect": []}


def write_day(folder, name, monitor, day):
    rng, count = np.random.default_rng([monitor, day]), 24 * MACHINES
    machine, hour = np.tile(np.arange(MACHINES), 24), np.arange(24).repeat(MACHINES) + 24 * day
    frame = pl.DataFrame(
        {
            "machine": [f"m{each}" for each in machine],
            "time": np.datetime64("2025-01-01", "us") + hour * np.timedelta64(1, "h"),
            **{each: 20 * (machine + 1) * rng.normal(1, 0.05, count) for each in ("cpu", "memory", "disk")},
        }
    )
    (folder / name).mkdir(parents=True, exist_ok=True)
    frame.write_parquet(folder / name / f"{day:03}.parquet")


def prepare(folder, names):
    """Each monitor gets the config that `init` writes, with its own source and database."""
    for monitor, name in enumerate(names):
        for day in range(DAYS):
            write_day(folder, name, monitor, day)
    first = names[0]
    flags = ["--unit", "machine", "--time", "time", "--every", "1d", "--set", f"database={first}.duckdb"]
    measure([IVFLOW, "init", f"{first}/*.parquet", *flags, "-c", f"{first}.toml"], folder)
    for name in names[1:]:
        (folder / f"{name}.toml").write_text((folder / f"{first}.toml").read_text().replace(first, name))


def main(folder, count=MONITORS, modes=MODES):
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    names = [f"monitor{number:02}" for number in range(count)]
    prepare(folder / "fresh", names)
    # Not counted: this makes Prefect's database, and compiles the modules.
    measure([IVFLOW, "run", "-c", f"{names[0]}.toml"], shutil.copytree(folder / "fresh", folder / "warm"))
    for mode, flags in modes.items():
        together, apart = (shutil.copytree(folder / "fresh", folder / f"{each} {mode}") for each in "ab")
        for night, what in enumerate(["from nothing", "one more day"]):
            for monitor, name in enumerate(names):
                for each in (together, apart):
                    write_day(each, name, monitor, DAYS + night)
            ours = measure([IVFLOW, "run", "--all", ".", *flags], together).seconds
            peer = sum(
                measure([IVFLOW, "run", "-c", f"{name}.toml", *flags], apart).seconds for name in names
            )
            ratio(f"{count} monitors {mode}, {what}", ours, peer, "separate runs")
