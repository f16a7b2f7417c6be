"""What one more day costs, and how the database grows, with 200 machines and the config of `init`."""

import shutil
import statistics
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import IVFLOW, measure, ratio

MACHINES, RECORDS, VARIABLES = 200, 240, 6
PEER = "891d428"  # the release of format 3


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


def peer_command(folder):
    """The earlier release, taken from this repository's history."""
    (code := folder / PEER).mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", PEER], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "-x"], input=archive, cwd=code, check=True)
    return ["env", f"PYTHONPATH={code / '.editable'}", sys.executable, "-m", "ivflow"]


class Monitor:
    def __init__(self, folder, days, command=(IVFLOW,)):
        self.folder, self.days, self.command = folder, days, command
        folder.mkdir(parents=True)
        for number in range(days):
            write_day(folder, number)
            if number == 20:
                measure(
                    [*command, "init", "*.parquet", "--unit", "machine", "--time", "time", "--every", "1d"],
                    folder,
                )

    def run(self):
        return measure([*self.command, "run", "--direct"], self.folder).seconds

    def from_nothing(self):
        (self.folder / "ivflow.duckdb").unlink(missing_ok=True)
        shutil.rmtree(self.folder / "ivflow.duckdb.d", ignore_errors=True)
        return self.run()

    def night(self):
        write_day(self.folder, self.days)
        self.days += 1
        return self.run()

    def megabytes(self):
        """Of the database, and of its folder. A file with several links counts once."""
        files = [path.stat() for path in (self.folder / "ivflow.duckdb.d").rglob("*") if path.is_file()]
        folder = sum({each.st_ino: each.st_size for each in files}.values())
        return (self.folder / "ivflow.duckdb").stat().st_size / 1e6, folder / 1e6


def in_turns(action, monitors, rounds):
    """Each monitor's median seconds."""
    times = [[action(each) for each in monitors] for _ in range(rounds)]
    return map(statistics.median, zip(*times, strict=True))


def half_a_year(folder):
    both = Monitor(folder / "ours", 180), Monitor(folder / "peer", 180, peer_command(folder))
    ratio("a first run on half a year", *in_turns(Monitor.from_nothing, both, 3), PEER)
    ratio("one more day on half a year", *in_turns(Monitor.night, both, 7), PEER)


def five_years(folder):
    both = [Monitor(folder / str(days), days) for days in (1800, 450)]
    for each in both:
        print(
            f"{each.days:,} days from nothing: {each.run():.1f} s, {each.megabytes()[0]:.0f} MB", flush=True
        )
    ratio("one more day on 1,800", *in_turns(Monitor.night, both, 7), "on 450")


def growth(folder):
    monitor = Monitor(folder / "growth", 180)
    monitor.run()
    for _ in range(100):
        monitor.night()
    nightly = monitor.megabytes()
    monitor.from_nothing()
    for name, ours, once in zip(("database", "folder"), nightly, monitor.megabytes(), strict=True):
        print(
            f"{name} after 100 nights: {ours:.0f} MB; after one run: {once:.0f} MB; ratio {ours / once:.2f}"
        )


def main(folder):
    half_a_year(folder)
    five_years(folder)
    growth(folder)
