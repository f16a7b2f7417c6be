"""Makes `2-pinned.tar.xz`: a model of the release 4051615, and later records.

Run this file with the Python of a checkout of that release. It needs nothing else from the tests.
"""

import shutil
import tarfile
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

import ivflow

CONFIG = """
[source]
paths = ["records/*.parquet"]
unit = ["host"]
time = "time"
every = "1d"
[variables]
cpu = "cpu"
latency = "latency"
requests = "count(*)"
[baseline]
[fit]
shrinkage = "auto"
[detect]
rule = "alert"
[stability]
refits = 0
"""
_DAYS_LEARNT, _DAYS = 42, 56


def day_of_records(rng, host, day):
    """Weekends are quiet, hosts differ in level and in size, and latency is skewed and sometimes absent."""
    load = (0.6 if day % 7 >= 5 else 1) * rng.normal(1, 0.03)
    n = 1 + rng.poisson(load * [4, 12, 40, 15][host])
    cpu = 20 * (host + 1) * load * rng.normal(1, 0.05, n) * (2 if (host, day) == (1, 50) else 1)
    latency = rng.lognormal(3, 0.7, n) * (30 if (host, day) == (2, 53) else 1)
    latency[rng.random(n) < (1 if rng.random() < 0.08 else 0.05)] = np.nan
    seconds = day * 86_400 + np.sort(rng.integers(86_400, size=n))
    time = np.datetime64(datetime(2025, 3, 3)) + seconds * np.timedelta64(1, "s")
    columns = {"host": f"web-{host}", "time": time, "cpu": cpu.round(2), "latency": latency.round(1)}
    return pl.DataFrame(columns, nan_to_null=True)


def main():
    rng = np.random.default_rng(0)
    # The file records where it was made, so that is a neutral place.
    folder = Path("/tmp/ivflow-pinned")
    (folder / "records").mkdir(parents=True)
    (folder / "ivflow.toml").write_text(CONFIG)
    learnt = [day_of_records(rng, host, day) for host in range(3) for day in range(_DAYS_LEARNT)]
    pl.concat(learnt).write_parquet(folder / "records/learnt.parquet")
    ivflow.run(folder / "ivflow.toml", direct=True)

    # The later records have a host that the model has not seen.
    later = [day_of_records(rng, host, day) for host in range(4) for day in range(_DAYS_LEARNT, _DAYS)]
    pl.concat(later).write_parquet(folder / "records/later.parquet")

    with tarfile.open(Path(__file__).with_name("2-pinned.tar.xz"), "w:xz") as archive:
        archive.add(folder, "project", filter=lambda each: each.replace(uname="", gname="", deep=False))
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
