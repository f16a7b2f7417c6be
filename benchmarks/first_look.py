"""What `init` takes on 28 MB of CSV, beside the first run of the config that it writes."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

from benchmarks.measure import IVFLOW, ratio, side_by_side
from benchmarks.scale import RUN, reset

HOSTS, HOURS, VARIABLES = 100, 24 * 180, 7


def main(folder):
    rng, start = np.random.default_rng(0), datetime(2025, 1, 1)
    hours = pl.datetime_range(start, start + timedelta(hours=HOURS - 1), "1h", eager=True)
    records = hours.to_frame("time").join(
        pl.DataFrame({"host": [f"web-{number}" for number in range(HOSTS)]}), how="cross"
    )
    values = {f"m{j}": rng.normal(50, 5, records.height).round(2) for j in range(VARIABLES)}
    records.with_columns(**values).write_csv(path := folder / "metrics.csv", datetime_format="%F %R")
    init = [IVFLOW, "init", "--force", path.name]
    ours, peer = side_by_side(init, RUN, folder, 5, before=lambda: reset(folder))
    ratio(f"init on {path.stat().st_size / 1e6:.0f} MB", ours, peer, "the first run")
