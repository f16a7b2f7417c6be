"""The size of the report for 200 entities over 180 days, and the time that Chromium takes to open it."""

import shutil
import statistics
import time

import numpy as np
import polars as pl
from playwright.sync_api import sync_playwright

from benchmarks.measure import IVFLOW, measure

ENTITIES, DAYS, RECORDS, VARIABLES, FAULTS = 200, 180, 4, 6, 120
"""RECORDS is for each entity and day."""
CONFIG = """[source]
paths = ["records.parquet"]
unit = ["machine"]
time = "time"
every = "1d"
[baseline]
[fit]
shrinkage = "auto"
[detect]
rule = "alert"
[stability]
refits = 0
[alerts]
"""


def records():
    """Each fault raises one variable of one machine for three days. A tenth of them go on at the end."""
    rng, ticks = np.random.default_rng(0), DAYS * RECORDS
    values = rng.uniform(10, 100, (VARIABLES, 1, ENTITIES)) * rng.normal(
        1, 0.05, (VARIABLES, ticks, ENTITIES)
    )
    for number in range(FAULTS):
        start = RECORDS * (rng.integers(DAYS - 3) if number % 10 else DAYS - 3)
        values[rng.integers(VARIABLES), start : start + 3 * RECORDS, rng.integers(ENTITIES)] *= 2
    hours = np.arange(ticks).repeat(ENTITIES) * np.timedelta64(24 // RECORDS, "h")
    return pl.DataFrame(
        {
            "machine": [f"m{number}" for number in range(ENTITIES)] * ticks,
            "time": np.datetime64("2025-01-01", "us") + hours,
            **{f"x{j}": each.ravel().round(2) for j, each in enumerate(values)},
        }
    )


def seconds_to_open(paths, repeats=7):
    """For each file, the median time until its map and first explanation show. The files take turns."""
    rounds = []
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        for _ in range(repeats + 1):
            rounds.append([_open(browser, path) for path in paths])
        browser.close()
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def _open(browser, path):
    with browser.new_context(offline=True) as context:
        page, started = context.new_page(), time.perf_counter()
        page.goto(path.resolve().as_uri())
        page.wait_for_selector("#map-rows svg")
        page.wait_for_selector("#unit-name")
        return time.perf_counter() - started


def main(folder):
    records().write_parquet(folder / "records.parquet")
    (folder / "ivflow.toml").write_text(CONFIG)
    measure([IVFLOW, "run", "--direct"], folder)
    writing, report = measure([IVFLOW, "report"], folder), folder / "report.html"
    (opening,) = seconds_to_open([report])
    print(
        f"{ENTITIES} entities over {DAYS} days: {report.stat().st_size / 1e6:.2f} MB,"
        f" written in {writing.seconds:.1f} s, open in {opening:.2f} s"
    )
