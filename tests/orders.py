"""Rows that go on changing: orders are delivered after 2 to 5 days, and 6% refunded after 2 to 14."""

from datetime import datetime, timedelta
from functools import cache

import numpy as np
import polars as pl

START = datetime(2025, 1, 6)
PARTNERS = {
    "acme": (300, 3.6),
    "bolt": (200, 3.9),
    "cora": (150, 3.3),
    "dune": (250, 4.1),
    "echo": (120, 3.7),
}


@cache
def _day(day, refunds):
    rng, parts = np.random.default_rng([7, day]), []
    for partner, (size, level) in PARTNERS.items():
        n = rng.poisson(size * (0.75 if day % 7 > 4 else 1))
        columns = {
            "created_at": np.datetime64(START + timedelta(day), "us")
            + rng.integers(86_400, size=n).astype("timedelta64[s]"),
            "partner": [partner] * n,
            "category": rng.choice(
                ["apparel", "home", "toys", "books", "garden"], n, p=[0.3, 0.25, 0.2, 0.15, 0.1]
            ),
            "country": rng.choice(["DE", "FR", "PT", "ES", "NL"], n),
            "email": [f"u{number}@example.com" for number in rng.integers(50_000, size=n)],
            "amount": rng.lognormal(level, 0.55, n).round(2),
            "fee": rng.uniform(3, 7, n).round(2),
            "delivered_after": rng.uniform(2, 5, n).round(1),
            "refunded_after": np.where(rng.random(n) < refunds, rng.uniform(2, 14, n), np.inf),
        }
        parts.append(pl.DataFrame(columns))
    return pl.concat(parts).sort("created_at")


def orders(days, more_refunds=()):
    """The table at midnight after its first `days` days. Those in `more_refunds` have thrice as many."""
    table = pl.concat(_day(day, 0.18 if day in more_refunds else 0.06) for day in range(days)).with_row_index(
        "order_id", 1
    )
    age = (START + timedelta(days) - pl.col("created_at")).dt.total_seconds() / 86_400
    delivered, refunded = pl.col("delivered_after") <= age, pl.col("refunded_after") <= age
    changed_after = pl.max_horizontal(
        0, pl.when(delivered).then("delivered_after"), pl.when(refunded).then("refunded_after")
    )
    return table.with_columns(
        updated_at=pl.col("created_at") + pl.duration(seconds=(changed_after * 86_400).cast(int)),
        status=pl.when(refunded)
        .then(pl.lit("refunded"))
        .when(delivered)
        .then(pl.lit("delivered"))
        .otherwise(pl.lit("pending")),
        delivery_days=pl.when(delivered).then("delivered_after"),
        refund=pl.when(refunded).then("amount").otherwise(0),
    ).drop("delivered_after", "refunded_after")
