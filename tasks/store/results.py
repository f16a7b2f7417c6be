"""Stored outputs as ivcore's objects again, for the later stages and for the report."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError
from _ivflow.schemas.notes import AggregateNotes, DetectNotes, SourceNotes
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.units import unit_table
from ivcore import Cutoff, Explanation, Farness, IntervalData, Latent
from ivcore._baseline.residuals import Usual, residuals_from
from ivcore._cutoffs.detection import Thresholds
from ivcore._estimate import Estimate, estimate_of
from ivcore._models.choice import restore
from ivcore._models.interface import Model

SILENT = pl.col("n_records").eq_missing(0)
SCORED = pl.col("complete") & ~SILENT
"""Of the table `units`. An entity that is too new for a baseline is not scored either."""


@dataclass(frozen=True)
class Results:
    """Units always come sorted by label, so that neither partitions nor storage can affect a fit."""

    catalog: Catalog
    outputs: Mapping[str, Output]
    """By stage."""

    def has(self, table: str) -> bool:
        return any(table in output.tables for output in self.outputs.values())

    def table(self, name: str, *columns: str, units: pl.Series | None = None) -> pl.DataFrame:
        """All columns and units unless some are named. The rows are in no particular order."""
        (output,) = (output for output in self.outputs.values() if name in output.tables)
        return self.catalog.read(output, name, columns, None if units is None else units.to_list())

    def by_unit(self, name: str, *columns: str) -> pl.DataFrame:
        """Of a table with one row for each unit."""
        return self.table(name, *(["unit", *columns] if columns else [])).sort("unit")

    @cached_property
    def variables(self) -> list[str]:
        """In the config's order, including any that the fit left out."""
        return self.outputs["aggregate"].noted(AggregateNotes).variables

    def units(self) -> pl.DataFrame:
        """unit, entity, bucket, n_records, complete, and `keys`: the values of `source.unit`, as text."""
        if self.has("units"):
            return self.by_unit("units")
        # Format 1 stored no such table.
        last = [output for output in self.outputs.values() if "records" in output.tables][-1]
        parts = self.catalog.folder.parts(last.fingerprint, "records")
        cells = self.catalog.read(self.outputs["aggregate"], "intervals", ["unit", "n_records"])
        source = self.outputs["ingest"].noted(SourceNotes)
        return unit_table(cells.lazy(), parts, source)

    def intervals(self, units: pl.Series | None = None) -> IntervalData:
        """Of all units that can be scored, or of some, with the latent moments if there are any yet."""
        cells = self.table("intervals", "unit", "variable", "lower", "upper", units=units)
        labels = cells.filter(variable=self.variables[0])["unit"].sort()
        if self.has("times"):
            unscored = self.table("units", "unit", "complete", "n_records").filter(~SCORED)["unit"]
            labels = labels.filter(~labels.is_in(unscored.implode()))
            if labels.is_empty():
                raise InputError("no bucket is complete yet", "wait for more records, or lower source.delay")
        lower, upper = cell_matrices(cells, labels, self.variables, "lower", "upper")
        del cells
        latent = self.latent() if "latent" in self.outputs else None
        return IntervalData.from_bounds(
            lower, upper, units=labels.to_list(), variables=self.variables, latent=latent
        )

    def data(self, units: pl.Series | None = None) -> IntervalData:
        """What is fitted and scored: the intervals or, with a baseline, their residuals."""
        data = self.intervals(units)
        if "baseline" not in self.outputs:
            return data
        usual, excluded = self.usual(pl.Series(data.units, dtype=pl.String), among=units)
        return residuals_from(data, usual, excluded).take(~np.isnan(usual.center).all(axis=1))

    def usual(self, units: pl.Series, among: pl.Series | None = None) -> tuple[Usual, NDArray[np.bool_]]:
        """What is usual for these units, NaN if they have no baseline, and which of them are excluded."""
        names = [each.name for each in fields(Usual)]
        cells = self.table("baseline", "unit", "variable", "excluded", *names, units=among)
        excluded = units.is_in(cells.filter("excluded")["unit"].unique().implode()).to_numpy()
        return Usual(*cell_matrices(cells, units, self.variables, *names)), excluded

    def latent(self) -> Latent:
        rows = self.table("latent").rows_by_key("variable", named=True, unique=True)
        return Latent(
            [rows[name]["mean"] for name in self.variables],
            _square(self.table("latent_cross"), "moment", self.variables),
            [rows[name]["family"] for name in self.variables],
            [json.loads(rows[name]["parameters"]) for name in self.variables],
        )

    def latent_counts(self, variables: Sequence[str]) -> NDArray[np.int64] | None:
        """None if the source holds intervals."""
        if not self.has("latent_counts"):
            return None
        counts = dict(self.table("latent_counts", "variable", "counts").iter_rows())
        return np.array([counts[name] for name in variables])

    def estimate(self) -> Estimate:
        return estimate_of(self.model())

    def model(self) -> Model:
        """On the variables that the fit did not leave out."""
        rows = self.table("barycenter", "variable", "center", "range").rows_by_key("variable", unique=True)
        columns = [j for j, name in enumerate(self.variables) if name in rows]
        kept = [self.variables[j] for j in columns]
        center, width = np.array([rows[name] for name in kept]).T
        pairs = self.table("covariance")
        stored = pairs.drop("variable_a", "variable_b", "correlation")
        arrays = {each.name: _square(pairs, each.name, kept) for each in stored if not each.has_nulls()}
        return restore(center, width, arrays, self.latent().select(columns), kept)

    def thresholds(self) -> Thresholds:
        table = self.table("cutoffs").fill_null(np.inf).sort("applies_to")

        def cutoff(verdict: str) -> Cutoff:
            rows = table.filter(verdict=verdict)  # one for all units, or one for kept and one for other
            return Cutoff(rows["rule"][0], rows["level"][0], rows["distance2"][0], rows["distance2"][-1])

        farness = Farness(**self.outputs["detect"].noted(DetectNotes).farness)
        return Thresholds(cutoff("mild"), cutoff("extreme"), farness)

    def explanation(self, units: pl.Series | None = None) -> Explanation:
        """The stored Shapley values, of all units or of some."""
        estimate = self.estimate()
        data = self.data(units).take(variables=estimate.variables)
        cells = self.table("shapley", units=units)
        values, center_part, range_part, cross_part, distance2 = cell_matrices(
            cells,
            pl.Series(data.units),
            data.variables,
            "value",
            "center_part",
            "range_part",
            "cross_part",
            "distance2",
        )
        distance2 = np.fmax.reduce(distance2, axis=1, initial=0)
        return Explanation(values, center_part, range_part, cross_part, distance2, estimate, data)


def _square(table: pl.DataFrame, name: str, variables: Sequence[str]) -> NDArray[np.float64]:
    entries = {(a, b): value for a, b, value in table.select("variable_a", "variable_b", name).iter_rows()}
    return np.array([[entries[a, b] for b in variables] for a in variables])
