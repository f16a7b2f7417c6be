"""Six made-up weeks of five shops' payments, with a fault that lies in one segment."""

import os

import numpy as np
import polars as pl

PLANTED = {"lisbon": "on the last two days, many card payments from Android phones fail"}

CONFIG = (
    """# No shop or payment is real.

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
    + 'webhook_env = ["HOOK"]\n' * ("HOOK" in os.environ)
)

# The dates are fixed so that the incident's id is the one that the README shows.
_FIRST_DAY, _DAYS = np.datetime64("2025-03-01", "s"), 42
_PAYMENTS_A_DAY = {"berlin": 400, "lisbon": 350, "madrid": 300, "oslo": 200, "paris": 450}
_SECONDS_A_DAY = 24 * 3600


def payments() -> pl.DataFrame:
    """A record for each payment. Weekends are busier."""
    rng, days = np.random.default_rng(0), np.arange(_DAYS)
    is_weekend = ~np.is_busday(_FIRST_DAY.astype("datetime64[D]") + days)
    counts = rng.poisson(np.outer(list(_PAYMENTS_A_DAY.values()), 1 + 0.3 * is_weekend))
    shop = np.repeat(list(_PAYMENTS_A_DAY), counts.sum(axis=1))
    day = np.repeat(np.tile(days, len(counts)), counts.ravel())
    n = len(day)
    method = rng.choice(["card", "transfer", "wallet"], n, p=[0.6, 0.15, 0.25])
    device = rng.choice(["android", "iphone", "web"], n)
    is_broken = (shop == "lisbon") & (day >= _DAYS - 2) & (method == "card") & (device == "android")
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
