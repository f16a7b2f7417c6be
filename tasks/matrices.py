"""Between ivcore's arrays and the store's long tables."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.context import Context
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output
from ivcore import Estimate, IntervalData, Latent

_CELLS_IN_A_PART = 500_000


def cell_table(units: pl.Series, variables: Sequence[str], **values: Any) -> pl.DataFrame:
    """A row for each unit and variable, from (n, p) arrays or from series that are already long."""
    n, p = len(units), len(variables)
    keys = {
        "unit": units.gather(np.repeat(np.arange(n), p)),
        "variable": pl.Series(variables, dtype=pl.String).gather(np.tile(np.arange(p), n)),
    }
    flat = {name: value.ravel() if isinstance(value, np.ndarray) else value for name, value in values.items()}
    return pl.DataFrame(keys | flat, nan_to_null=True)


def pair_table(variables: Sequence[str], **matrices: NDArray[np.float64]) -> pl.DataFrame:
    """A row for each entry of (p, p) matrices."""
    table = cell_table(pl.Series(variables, dtype=pl.String), variables, **matrices)
    return table.rename({"unit": "variable_a", "variable": "variable_b"})


def unit_chunks(n: int, p: int) -> Iterator[slice]:
    """Slices of the units, each small enough to be held as a long table."""
    step = max(_CELLS_IN_A_PART // p, 1)
    return (slice(start, start + step) for start in range(0, n, step))


def _square(table: pl.DataFrame, name: str, variables: Sequence[str]) -> NDArray[np.float64]:
    """A stored matrix's rows and columns for `variables`."""
    stored = table["variable_a"].unique(maintain_order=True).to_list()
    places = [stored.index(name) for name in variables]
    return table[name].to_numpy().reshape(len(stored), -1)[np.ix_(places, places)]


def load_latent(catalog: Catalog, output: Output, variables: Sequence[str]) -> Latent:
    rows = catalog.read(output, "latent").rows_by_key("variable", named=True, unique=True)
    return Latent(
        [rows[name]["mean"] for name in variables],
        _square(catalog.read(output, "latent_cross"), "moment", variables),
        [rows[name]["family"] for name in variables],
        [json.loads(rows[name]["parameters"]) for name in variables],
    )


def load_intervals(context: Context) -> IntervalData:
    """The intervals with their latent moments. Units are sorted, so partitioning cannot affect a fit."""
    variables = context.inputs["aggregate"].notes["variables"]
    p = len(variables)
    units = context.read("aggregate", "intervals", ["unit"])["unit"].gather_every(p)
    order = units.arg_sort().to_numpy()
    lower, upper = (
        context.read("aggregate", "intervals", [bound])[bound].to_numpy().reshape(-1, p)[order]
        for bound in ("lower", "upper")
    )
    latent = load_latent(context.catalog, context.inputs["latent"], variables)
    return IntervalData.from_bounds(
        lower, upper, units=units.gather(order).to_list(), variables=variables, latent=latent
    )


def load_estimate(catalog: Catalog, output: Output, data: IntervalData) -> Estimate:
    """The model that a fit stage stored, which may have left out some variables of `data`."""
    rows = catalog.read(output, "barycenter").rows_by_key("variable", unique=True)
    columns = [j for j, name in enumerate(data.variables) if name in rows]
    variables = [data.variables[j] for j in columns]
    center, width = np.array([rows[name] for name in variables]).T
    covariance = _square(catalog.read(output, "covariance"), "covariance", variables)
    return Estimate(center, width, covariance, data.latent.select(columns), variables)


def ranks(values: NDArray[np.float64]) -> NDArray[np.int32]:
    """1 for the largest value along the last axis; ties go to the first, and NaN comes last."""
    order = np.argsort(-values, axis=-1, kind="stable")
    result = np.empty(values.shape, np.int32)
    np.put_along_axis(result, order, np.arange(1, values.shape[-1] + 1, dtype=np.int32), axis=-1)
    return result
