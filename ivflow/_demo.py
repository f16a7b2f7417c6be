"""Made-up data with planted oddities, and a config for them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError

_MARK = "# Written by `ivflow demo`."


@dataclass(frozen=True)
class Demo:
    what: str
    file: str
    write_data: Callable[[Path], None]
    config: str
    planted: dict[str, str]
    to_explain: str
    remark: str

    def write(self, folder: Path, name: Path) -> Path:
        """Write the data and the config, and give the config's path. A user's own files are safe."""
        config = folder / name
        data = config.with_name(self.file)
        written = config.read_text("utf-8", "replace") if config.exists() else ""
        if not (written.startswith(_MARK) and self.file in written):
            for path in (config, data, config.with_name("ivflow.duckdb"), config.with_name("report.html")):
                if path.exists():
                    hint = "give the demo a new folder: ivflow demo DIR"
                    raise InputError(f"{path} exists and is not this demo's", hint)
            config.parent.mkdir(parents=True, exist_ok=True)
            config.write_text(f"{_MARK}\n{self.config}", "utf-8")
        self.write_data(data)
        return config

    def describe(self, folder: Path) -> str:
        planted = "".join(f"\n  {name:<14} {oddity}" for name, oddity in self.planted.items())
        return f"Generated {self.what} in {folder}. These oddities are planted:{planted}\n{self.remark}"


MUSIC = Demo(
    what="a made-up catalogue, with duplicates and tracks in several genres,",
    file="catalogue.csv",
    write_data=lambda path: catalogue().write_csv(path),
    config="""# No track, artist or genre is real.

[source]
paths = ["catalogue.csv"]
unit = ["genre"]

[variables]
energy = "energy"
loudness = "loudness"
tempo = "tempo"
duration = "duration"
danceability = "danceability"

[dedupe]
exact = true
key = ["title", "artist"]
keep_highest = "plays"

# A track listed under several genres goes to the one it resembles most.
[assign]
columns = ["energy", "loudness", "tempo", "duration", "danceability"]

[aggregate]
trim = [0.01, 0.99]

[report]
path = "report.html"
""",
    planted={
        "hyper-polka": "a shifted centre: its tempo is far higher than any other genre's",
        "mixtape-soul": "a wide range: its duration runs from very short to very long",
        "whisper-punk": "a broken correlation: high energy at low loudness, though neither is odd alone",
    },
    to_explain="whisper-punk",
    remark="The papers' rule flags about a tenth of any data, so it also lists some ordinary genres.\n",
)
_STYLES = ["acid", "baroque", "coastal", "desert", "electric", "garage", "midnight", "northern", "velvet"]
_ROOTS = ["blues", "disco", "folk", "funk", "jazz", "pop", "rock"]
_TRACKS_PER_GENRE = 200
# Name: the mean, and the standard deviation of the genres' means.
_COLUMNS = {
    "energy": (0.55, 0.09),
    "loudness": (-12.0, 2.2),
    "tempo": (118.0, 7.0),
    "duration": (4.6, 0.12),
    "danceability": (0.55, 0.06),
}


def _correlated(rng: np.random.Generator, n: int, correlation: float) -> NDArray[np.float64]:
    """Standard normal rows in which loudness follows energy."""
    values = rng.standard_normal((n, len(_COLUMNS)))
    values[:, 1] = correlation * values[:, 0] + np.sqrt(1 - correlation**2) * values[:, 1]
    return values


def catalogue(seed: int = 0) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    genres = np.array([*MUSIC.planted, *(f"{style}-{root}" for style in _STYLES for root in _ROOTS)])
    centers = _correlated(rng, len(genres), 0.97)
    spreads = rng.uniform(0.45, 0.6, centers.shape)
    centers[: len(MUSIC.planted)] = 0
    centers[0, 2] = 8
    spreads[1, 3] = 12
    centers[2, :2] = 1.4, -1.4

    genre = np.repeat(np.arange(len(genres)), _TRACKS_PER_GENRE)
    n = len(genre)
    standard = centers[genre] + spreads[genre] * np.clip(_correlated(rng, n, 0.6), -2.8, 2.8)
    mean, deviation = np.array(list(_COLUMNS.values())).T
    tracks = pl.DataFrame(
        {
            "title": [f"Track {number}" for number in range(1, n + 1)],
            "artist": [f"Artist {number}" for number in rng.integers(1, 900, n)],
            "genre": genres[genre],
            "plays": rng.integers(100, 100_000, n),
        }
    ).hstack(pl.DataFrame((mean + deviation * standard).round(3), schema=list(_COLUMNS), orient="row"))

    repeated, reissued, crossed = (tracks[rng.choice(n, n // share, replace=False)] for share in (50, 25, 12))
    reissued = reissued.with_columns(pl.col("plays") // 2)
    crossed = crossed.with_columns(genre=pl.Series(rng.choice(genres, crossed.height)))
    listed = pl.concat([tracks, repeated, reissued, crossed])
    return listed[rng.permutation(listed.height)]


FLEET = Demo(
    what="a made-up year of metrics for 200 servers",
    file="metrics.parquet",
    write_data=lambda path: metrics(date.today()).write_parquet(path),
    config="""# No server is real.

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
""",
    planted={
        "db-07": "a shifted level: its latency has been far higher for the last three days",
        "web-31": "silence: it has sent nothing for the last two days",
        "cache-12": "a wider spread: its memory swung for two days, three weeks ago",
        "api-24": "a stuck sensor: its temperature did not move for four days, three months ago",
        "web-05": "a broken correlation: high cpu on few requests for two days, seven months ago",
    },
    to_explain="db-07",
    remark="Among 73,000 days, a few ordinary ones are mild outliers by chance.\n",
)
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


SHOPS = Demo(
    what="six made-up weeks of five shops' payments",
    file="payments.csv",
    write_data=lambda path: payments().write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S"),
    config="""# No shop or payment is real.

[source]
paths = ["payments.csv"]
unit = ["shop"]
time = "time"
every = "1d"

[variables]
amount = "amount"
seconds = "seconds"
payments = "count(*)"
failure_rate = "avg((status = 'failed')::int)"

[aggregate]
trim = [0.01, 0.99]

# Where to look for the cause.
[segments]
columns = ["method", "device"]

[report]
path = "report.html"

# To be sent the alerts, name variables that hold URLs, as in notify_env = ["SLACK_URL"].
[alerts]
"""
    + 'webhook_env = ["HOOK"]\n' * ("HOOK" in os.environ),
    planted={"lisbon": "on the last two days, many card payments from Android phones fail"},
    to_explain="lisbon",
    remark="If the environment variable HOOK holds a webhook's URL, the alert goes there.\n",
)
# The dates are fixed so that the incident's id is the one that the README shows.
_FIRST_DAY, _PAYMENT_DAYS = np.datetime64("2025-03-01", "s"), 42
_PAYMENTS_A_DAY = {"berlin": 400, "lisbon": 350, "madrid": 300, "oslo": 200, "paris": 450}
_SECONDS_A_DAY = 24 * 3600


def payments() -> pl.DataFrame:
    """A record for each payment. Weekends are busier."""
    rng, days = np.random.default_rng(0), np.arange(_PAYMENT_DAYS)
    is_weekend = ~np.is_busday(_FIRST_DAY.astype("datetime64[D]") + days)
    counts = rng.poisson(np.outer(list(_PAYMENTS_A_DAY.values()), 1 + 0.3 * is_weekend))
    shop = np.repeat(list(_PAYMENTS_A_DAY), counts.sum(axis=1))
    day = np.repeat(np.tile(days, len(counts)), counts.ravel())
    n = len(day)
    method = rng.choice(["card", "transfer", "wallet"], n, p=[0.6, 0.15, 0.25])
    device = rng.choice(["android", "iphone", "web"], n)
    is_broken = (shop == "lisbon") & (day >= _PAYMENT_DAYS - 2) & (method == "card") & (device == "android")
    times = _FIRST_DAY + day * _SECONDS_A_DAY + rng.integers(_SECONDS_A_DAY, size=n)
    records = {
        "time": times.astype("datetime64[ms]"),
        "shop": shop,
        "method": method,
        "device": device,
        "amount": rng.lognormal(3.5, 0.5, n).round(2),
        "seconds": rng.lognormal(0.3, 0.25, n).round(2),
        "status": np.where(rng.random(n) < np.where(is_broken, 0.75, 0.02), "failed", "paid"),
    }
    return pl.DataFrame(records).sort("time", maintain_order=True)
