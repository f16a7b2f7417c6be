"""Stored outputs as ivcore's objects again, for the later stages and for the report."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, DetectNotes
from _ivflow.schemas.tables import LEDGER_TABLES, UNIT_TABLES
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.matrices import arrays_of, cell_matrices
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.units import within
from ivcore import Cutoff, Farness, IntervalData, Latent
from ivcore._baseline.residuals import PARTS, Usual, residuals_from
from ivcore._cutoffs.detection import Thresholds
from ivcore._estimate import Estimate, estimate_of
from ivcore._models.choice import restore
from ivcore._models.interface import Model
from ivcore._models.metric import Metric

T = TypeVar("T")

UNIT_COLUMNS = ("unit", "entity", "bucket", "n_records", "complete", "keys", "first", "last", "records")
SILENT = pl.col("n_records").eq_missing(0)
SCORED = pl.col("complete") & ~SILENT
"""Of the table `units`. An entity that is too new for a baseline is not scored either."""


@dataclass(frozen=True)
class Results:
    """Units always come sorted by label, so that neither partitions nor storage can affect a fit."""

    catalog: Catalog
    outputs: Mapping[str, Output]
    """By stage."""
    with_older: bool = field(default=False, kw_only=True)
    """Whether the units include those in the run's scope that are older than `baseline.history`."""

    def has(self, table: str) -> bool:
        return any(table in output.tables for output in self.outputs.values())

    def table(self, name: str, *columns: str, units: pl.Series | None = None) -> pl.DataFrame:
        """All columns and units unless some are named. The rows are in no particular order."""
        if name != "intervals":
            return self._read(name, columns, units)
        cells = self._read(name, columns and (*columns, "is_hidden"), units)
        return cells.filter(~pl.col("is_hidden")).drop("is_hidden")

    def _read(self, name: str, columns: Sequence[str], units: pl.Series | None) -> pl.DataFrame:
        return self.catalog.read(self._output_with(name), name, columns, units)

    def _output_with(self, table: str) -> Output:
        return [output for output in self.outputs.values() if table in output.tables][-1]

    def _cached(self, name: str, stages: Sequence[str], make: Callable[[], T]) -> T:
        inputs = (self.outputs[each].fingerprint for each in stages if each in self.outputs)
        key = (type(self), self.with_older, name, *inputs)
        if key not in self.catalog.cache:
            self.catalog.cache[key] = make()
        return cast(T, self.catalog.cache[key])

    def by_unit(self, name: str, *columns: str) -> pl.DataFrame:
        """Of a table with one row for each unit."""
        return self.table(name, *(["unit", *columns] if columns else [])).sort("unit")

    @cached_property
    def aggregated(self) -> AggregateNotes:
        return self.outputs["aggregate"].noted(AggregateNotes)

    @cached_property
    def variables(self) -> list[str]:
        """In the config's order, including any that the fit left out."""
        return [name for name in self.aggregated.variables if name not in self.aggregated.given]

    def units(self) -> pl.DataFrame:
        """The `UNIT_COLUMNS` of the units in the run's scope. `keys` has the values of `source.unit`."""
        return self._cached("units", ["aggregate"], lambda: self._units().sort("unit"))

    def _units(self) -> pl.DataFrame:
        units = self.table("units", *UNIT_COLUMNS, "is_misdated")
        if self.has("scopes"):
            since = "start" if self.with_older else "learnt_from"
            units = units.filter(within(units, self.table("scopes"), since) & ~units["is_misdated"])
        return units.drop("is_misdated")

    def without_records(self) -> pl.Series:
        """The units of which the source has lost some or all records."""
        if not self.has("times"):
            return pl.Series("unit", [], pl.String)
        units = self.units()
        times = self.table("times", "unit", "records", units=units["unit"])
        return units.join(times.group_by("unit").sum(), ["unit", "records"], "anti")["unit"]

    def _is_usable(self) -> pl.Expr:
        """Whether a cell has today's meaning of its variable."""
        return pl.col("tag").is_in(self.aggregated.all_tags)

    def intervals(self, units: pl.Series | None = None, *, with_means: bool = False) -> IntervalData:
        """Of all units that can be scored, or of some, with the latent moments if there are any yet."""
        names = ["lower", "upper", "mean"] if with_means else ["lower", "upper"]
        cells = self.table("intervals", "unit", "variable", "tag", *names, units=units)
        cells = cells.filter(self._is_usable())
        for name, at_rest in self.aggregated.waiting.items():
            later = self.units().filter(pl.col("bucket") > at_rest)["unit"].implode()
            cells = cells.filter((pl.col("variable") != name) | ~pl.col("unit").is_in(later))
        if with_means and cells["mean"].count() < cells["lower"].count():  # as if the source holds intervals
            names.remove("mean")
        labels = self.units().filter(SCORED).join(cells, "unit", "semi", maintain_order="left")["unit"]
        if labels.is_empty():
            raise InputError("no bucket is complete yet", "wait for more records, or lower source.delay")
        lower, upper, *mean = cell_matrices(cells, labels, self.variables, *names)
        del cells
        latent = self.latent() if "latent" in self.outputs else None
        means = mean[0] if mean else None
        return IntervalData.from_bounds(
            lower, upper, units=labels.to_list(), variables=self.variables, latent=latent, mean=means
        )

    def data(self, units: pl.Series | None = None) -> IntervalData:
        """What is fitted and scored: the intervals or, with a baseline, their residuals."""
        if units is not None:
            return self._data(units)
        return self._cached("data", ("aggregate", "latent", "baseline"), lambda: self._data(None))

    def _data(self, units: pl.Series | None) -> IntervalData:
        if "baseline" not in self.outputs:
            return self.intervals(units)
        data = self.intervals(units, with_means=self.outputs["baseline"].noted(BaselineNotes).has_means)
        labels = pl.Series("unit", data.units, pl.String)
        usual = self.usual(labels, among=units)
        about = labels.to_frame().join(self.baselines(units=units), "unit", "left", maintain_order="left")
        about = about.join(self.units().select("unit", "bucket"), "unit", "left", maintain_order="left")
        time = None if about["bucket"].has_nulls() else about["bucket"].dt.epoch("s").to_numpy()
        excluded = about["excluded"].fill_null(False).to_numpy()
        residuals = residuals_from(data, usual, about["whose"].to_list(), time, excluded)
        return residuals.take(about["whose"].is_not_null().to_numpy())

    def baselines(self, *columns: str, units: pl.Series | None = None) -> pl.DataFrame:
        """A row for each unit that has a baseline: `whose` it is, whether it is `excluded`, and `columns`."""
        cells = self.table("baseline", "unit", "whose", "excluded", *columns, units=units)
        # A unit's rows mostly stand together, and `unique` alone is slow among very many.
        return cells.filter(pl.col("unit").ne_missing(pl.col("unit").shift())).unique("unit")

    def usual(self, units: pl.Series, among: pl.Series | None = None) -> Usual:
        """What is usual for these units; NaN if they have no baseline."""
        notes = self.outputs["baseline"].noted(BaselineNotes)
        parts = PARTS if notes.has_means else PARTS[:2]
        values = ("center", "range", "usual_mean")[: len(parts)]
        seasons = [f"{part}_season" for part in parts]
        names = ["knee", "unchanged", "jump", *values, *(f"{part}_scale" for part in parts), *seasons]
        cells = self.table("baseline", "unit", "variable", *names, units=among)
        stored = np.stack(cell_matrices(cells, units, self.variables, *names))
        knee, (value, scale, season) = stored[0], np.split(stored[3:], 3)
        value[2:] = np.where(np.isnan(knee), value[2:], np.arcsinh(value[2:] / knee))
        return Usual(value, scale, season, knee, *np.nan_to_num(stored[1:3]))

    def measures(self, units: pl.Series | None = None) -> pl.DataFrame:
        """That table, which only some runs have."""
        if self.has("measures"):
            return self.table("measures", units=units)
        return polars_schema("measures").to_frame()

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
        return estimate_of(self.model(), tuple(self.variables))

    def model(self) -> Model:
        """On the variables that the fit did not leave out."""
        return self._cached("model", ["fit"], self._model)

    def _model(self) -> Model:
        rows = self.table("barycenter", "variable", "center", "range").rows_by_key("variable", unique=True)
        arrays = arrays_of(self.table("model_arrays")) if self.has("model_arrays") else {}
        kept = [name for name in arrays.pop("variables", self.variables) if name in rows]
        center, width = np.array([rows[name] for name in kept]).T
        covariance = _square(self.table("covariance"), "covariance", kept)
        latent = self.latent().select([self.variables.index(name) for name in kept])
        return restore(Metric(center, width, covariance, latent, kept), arrays)

    def thresholds(self) -> Thresholds:
        table = self.table("cutoffs").fill_null(np.inf).sort("applies_to")

        def cutoff(verdict: str) -> Cutoff:
            rows = table.filter(verdict=verdict)  # one for all units, or one for kept and one for other
            return Cutoff(rows["rule"][0], rows["level"][0], rows["distance2"][0], rows["distance2"][-1])

        farness = Farness(**self.outputs["detect"].noted(DetectNotes).farness)
        return Thresholds(cutoff("mild"), cutoff("extreme"), farness)


@dataclass(frozen=True)
class ShownResults(Results):
    """What a stored run shows: all of its units, each as it was judged, and the run's own model."""

    run_id: int

    @classmethod
    def of(cls, catalog: Catalog, run_id: int) -> "ShownResults":
        return cls(catalog, catalog.outputs_of(run_id), run_id)

    def _units(self) -> pl.DataFrame:
        return self.table("units", *UNIT_COLUMNS)

    def _read(self, name: str, columns: Sequence[str], units: pl.Series | None) -> pl.DataFrame:
        if name in LEDGER_TABLES:
            return ledger.read(self.catalog, self.run_id, name, columns, units)
        is_published = name in UNIT_TABLES and name != "baseline_arrays"
        read = self.catalog.published if is_published else self.catalog.read
        return read(self._output_with(name), name, columns, units)

    def _is_usable(self) -> pl.Expr:
        return pl.lit(True)


def _square(table: pl.DataFrame, name: str, variables: Sequence[str]) -> NDArray[np.float64]:
    entries = {(a, b): value for a, b, value in table.select("variable_a", "variable_b", name).iter_rows()}
    return np.array([[entries[a, b] for b in variables] for a in variables])
