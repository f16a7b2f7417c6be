"""The published data sets, with what the authors' R package computes from them."""

import csv
import json
from functools import cache

import numpy as np

from ivcore import IntervalData, Latent

DATA_SETS = ("cars", "spotify", "entrecampos", "creditcard")


@cache
def expected(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text(encoding="utf-8"))


def _rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))[1:]


def creditcard_records(shared):
    """The expenses, and each one's unit label."""
    rows = _rows(shared / "data" / "creditcard.csv")
    return np.array([row[2:] for row in rows], dtype=float), [f"{row[0]} / {row[1]}" for row in rows]


@cache
def intervals(shared, name):
    reference = expected(shared, name)
    if name == "creditcard":
        lower, upper = reference["lower"], reference["upper"]
    else:
        rows = _rows(shared / "data" / ("cars.csv" if name == "cars" else f"{name}_intervals.csv"))
        bounds = np.array([row[1 : 1 + 2 * len(reference["variables"])] for row in rows], dtype=float)
        if name == "cars":
            bounds[:, :2] = np.log(bounds[:, :2])
        lower, upper = bounds[:, ::2], bounds[:, 1::2]
    latent = None
    if "latent_mean" in reference:
        latent = Latent(mean=reference["latent_mean"], cross_moments=reference["latent_cross_moments"])
    return IntervalData.from_bounds(
        lower, upper, units=reference["units"], variables=reference["variables"], latent=latent
    )
