"""A made-up year of a fleet's metrics, with a few faults of different kinds."""

from datetime import date, timedelta

import numpy as np
import polars as pl

PLANTED = {
    "db-07": "a shifted level: its latency has been far higher for the last three days",
    "web-31": "silence: it has sent nothing for the last two days",
    "cache-12": "a wider spread: its memory swung for two days, three weeks ago",
    "api-24": "a stuck sensor: its temperature did not move for four days, three months ago",
    "web-05": "a broken correlation: high cpu on few requests for two days, seven months ago",
}

CONFIG = """# No server is real.

[source]
paths = ["metrics.parquet"]
unit = ["server"]
time = "time"
every = "1d"

[stability]
refits = 0

# To be sent the alerts, add notify_env = ["SLACK_URL"] or the like.
[alerts]

[report]
path = "report.html"
"""

_SERVERS = [f"{role}-{number:02}" for role in ("api", "cache", "db", "web") for number in range(1, 51)]
_DAYS, _PER_DAY = 365, 12
# Name: a typical server's level, and how much that follows the load.
_METRICS = {
    "requests": (800, 1),
    "cpu": (30, 0.9),
    "latency": (40, 0.2),
    "memory": (45, 0.05),
    "temperature": (48, 0.1),
}


def metrics(today: date) -> pl.DataFrame:
    """A record for each server every two hours, up to yesterday."""
    rng, first = np.random.default_rng(0), today - timedelta(_DAYS)
    shape = len(_SERVERS), _DAYS, _PER_DAY
    is_weekend = (first.weekday() + np.arange(_DAYS)[:, None]) % 7 >= 5
    daily = -0.2 * np.cos(2 * np.pi * np.arange(_PER_DAY) / _PER_DAY) - 0.25 * is_weekend
    load = daily + rng.normal(0, 0.1, (*shape[:2], 1)) + rng.normal(0, 0.02, shape)
    levels = {
        name: level
        * np.exp(rng.normal(0, 0.15, (len(_SERVERS), 1, 1)) + slope * load + rng.normal(0, 0.02, shape))
        for name, (level, slope) in _METRICS.items()
    }

    def during(server: str, days_ago: int, length: int) -> tuple[int, slice]:
        return _SERVERS.index(server), slice(_DAYS - days_ago, _DAYS - days_ago + length)

    levels["latency"][during("db-07", 3, 3)] *= 1.6
    levels["memory"][during("cache-12", 21, 2)] *= np.tile([0.75, 1.25], _PER_DAY // 2)
    levels["temperature"][during("api-24", 90, 4)] = levels["temperature"][during("api-24", 91, 1)].mean()
    levels["cpu"][during("web-05", 210, 2)] *= 1.15
    levels["requests"][during("web-05", 210, 2)] *= 0.85
    is_sent = np.ones(shape, bool)
    is_sent[during("web-31", 2, 2)] = False

    times = np.datetime64(first, "us") + np.arange(_DAYS * _PER_DAY) * np.timedelta64(24 // _PER_DAY, "h")
    servers = pl.Series(_SERVERS).gather(np.arange(len(_SERVERS)).repeat(len(times)))
    values = {name: each.ravel().round(1) for name, each in levels.items()}
    records = pl.DataFrame({"server": servers, "time": np.tile(times, len(_SERVERS)), **values})
    return records.filter(is_sent.ravel())
