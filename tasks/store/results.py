"""Stored outputs as ivcore's objects again, for the later stages and for the report."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, DetectNotes, SourceNotes
from _ivflow.tasks.store.arrays import arrays_of
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.units import unit_table
from ivcore import Cutoff, Explanation, Farness, IntervalData, Latent
from ivcore._baseline.residuals import PARTS, Usual, residuals_from
from ivcore._cutoffs.detection import Thresholds
from ivcore._estimate import Estimate, estimate_of
from ivcore._models.choice import restore
from ivcore._models.interface import Model
from ivcore._models.metric import Metric

UNIT_COLUMNS = ("unit", "entity", "bucket", "n_records", "complete", "keys")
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
            return self.table("units", *UNIT_COLUMNS).sort("unit")
        # Format 1 stored no such table.
        last = [output for output in self.outputs.values() if "records" in output.tables][-1]
        parts = self.catalog.folder.parts(last.fingerprint, "records")
        cells = self.catalog.read(self.outputs["aggregate"], "intervals", ["unit", "n_records"])
        source = self.outputs["ingest"].noted(SourceNotes)
        return unit_table(cells.lazy(), parts, source)

    def times(self) -> pl.DataFrame:
        """The table `times`. With settled buckets, it is of this run's units and not of the source."""
        if self.has("horizons"):
            return self.table("units", "entity", "bucket", "first", "last", "records").drop_nulls()
        return self.table("times")

    def without_records(self) -> pl.Series:
        """The settled units of which the source has lost some or all records."""
        if not self.has("horizons"):
            return pl.Series("unit", [], pl.String)
        return self.table("units", "unit", "has_records").filter(~pl.col("has_records"))["unit"]

    def intervals(self, units: pl.Series | None = None, *, with_means: bool = False) -> IntervalData:
        """Of all units that can be scored, or of some, with the latent moments if there are any yet."""
        names = ["lower", "upper", "mean"] if with_means else ["lower", "upper"]
        cells = self.table("intervals", "unit", "variable", *names, units=units)
        if with_means and cells["mean"].count() < cells["lower"].count():  # the source holds intervals
            names.remove("mean")
        labels = cells.filter(variable=self.variables[0])["unit"].sort()
        if self.has("times"):
            unscored = self.table("units", "unit", "complete", "n_records").filter(~SCORED)["unit"]
            labels = labels.filter(~labels.is_in(unscored.implode()))
            if labels.is_empty():
                raise InputError("no bucket is complete yet", "wait for more records, or lower source.delay")
        lower, upper, *mean = cell_matrices(cells, labels, self.variables, *names)
        del cells
        latent = self.latent() if "latent" in self.outputs else None
        return IntervalData.from_bounds(
            lower,
            upper,
            units=labels.to_list(),
            variables=self.variables,
            latent=latent,
            mean=mean[0] if mean else None,
        )

    def data(self, units: pl.Series | None = None) -> IntervalData:
        """What is fitted and scored: the intervals or, with a baseline, their residuals."""
        if "baseline" not in self.outputs:
            return self.intervals(units)
        data = self.intervals(units, with_means=self.outputs["baseline"].noted(BaselineNotes).has_means)
        labels = pl.Series("unit", data.units, pl.String)
        usual = self.usual(labels, among=units)
        about = self.table("baseline", "unit", "whose", "excluded", units=units)
        about = about.filter(pl.col("unit").ne_missing(pl.col("unit").shift())).unique("unit")
        about = labels.to_frame().join(about, "unit", "left", maintain_order="left")
        excluded = about["excluded"].fill_null(False).to_numpy()
        residuals = residuals_from(data, usual, about["whose"].to_list(), excluded)
        return residuals.take(about["whose"].is_not_null().to_numpy())

    def usual(self, units: pl.Series, among: pl.Series | None = None) -> Usual:
        """What is usual for these units; NaN if they have no baseline."""
        notes = self.outputs["baseline"].noted(BaselineNotes)
        parts = PARTS if notes.has_means else PARTS[:2]
        values = ("center", "range", "usual_mean")[: len(parts)]
        seasons = [f"{part}_season" for part in parts if notes.method > 1]
        names = ["knee", *values, *(f"{part}_scale" for part in parts), *seasons]
        cells = self.table("baseline", "unit", "variable", *names, units=among)
        stored = np.stack(cell_matrices(cells, units, self.variables, *names))
        knee, (value, scale, season) = stored[0], np.split(stored[1:], [len(parts), 2 * len(parts)])
        value[2:] = np.where(np.isnan(knee), value[2:], np.arcsinh(value[2:] / knee))
        return Usual(value, scale, season if seasons else np.zeros(value.shape), knee)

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
        arrays = arrays_of(self.table("model_arrays")) if self.has("model_arrays") else {}
        kept = [name for name in arrays.pop("variables", self.variables) if name in rows]
        center, width = np.array([rows[name] for name in kept]).T
        pairs = self.table("covariance")
        covariance = _square(pairs, "covariance", kept)
        if "range_range" in pairs and pairs["range_range"].count():  # the monitoring model of format 2
            cross, ranges = (_square(pairs, name, kept) for name in ("center_range", "range_range"))
            joint = np.block([[covariance, cross], [cross.T, ranges]])
            arrays = {"location": np.r_[center, width], "joint": joint}
        latent = self.latent().select([self.variables.index(name) for name in kept])
        return restore(Metric(center, width, covariance, latent, kept), arrays)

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
