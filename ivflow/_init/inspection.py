"""Reads the sources as a run would, and measures what `init` needs to know of the records."""

import shlex
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError, listed
from _ivflow.tasks.records.columns import ID_NAME, plain
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.findings import Proposal
from _ivflow.tasks.sources.inference.layout import find_layout
from _ivflow.tasks.sources.inference.survey import missing_words
from _ivflow.tasks.sources.values.clocks import splits_hours
from _ivflow.tasks.sources.values.times import moments_of
from _ivflow.tasks.sources.where import FILTERED, nothing_left
from _ivflow.tasks.stages.aggregate.given_intervals import has_a_row_for_each_unit
from _ivflow.tasks.store.units import entity_of
from ivflow._init import habits
from ivflow._init.choices import Choices, bucket_size_for, entities
from ivflow._init.guesses import missing_numbers
from ivflow._init.quantities import COUNTER, as_bearing, running_totals, why_no_measurement
from ivflow._init.sample import SAMPLE


class Inspection:
    """Adds to `document` the [source] keys that it finds. `scratch` must last as long as it is used."""

    def __init__(self, document: dict[str, Any], config: Path, sources: Sources, scratch: Path) -> None:
        self.choices = Choices(document, config, sources, scratch)
        self.configured = self.choices.initial.variables
        """The variables that the user gave, which take the place of all others."""
        self.sample = sample = self.choices.choose()
        self.layout = layout = find_layout(sample.surveys, sample.columns, sample.source)
        self.records, dropped, date_orders = sample.converted(layout)
        self._count_rows(dropped)
        self._head = self.records.select("_unit", *filter(None, [layout.variable])).head(SAMPLE).collect()
        self.intervals = sample.source.kind == "intervals" or (
            sample.source.kind is None and bool(layout.pairs) and has_a_row_for_each_unit(layout, self._head)
        )
        keys = document["source"]
        if len(date_orders) == 1:
            keys.setdefault("date_order", date_orders.pop())  # a later file may not prove the order
        numeric = [name for name in layout.measures if name not in layout.problems]
        if numeric and self.choices.adopt(missing_numbers(self.records, numeric, sample.source)):
            source = self.choices.source()
            self.records = self.records.with_columns(_without_codes(name, source) for name in numeric)
        if layout.time and not (self.intervals or self.configured or "counters" in keys):
            self._find_counters(numeric, layout.time)
        self.source = self.choices.source()
        is_decided = document.get("baseline") is False or self.choices.initial.given or self.configured
        self._measure([] if self.intervals else numeric, wants_causes=not is_decided)

        if layout.pairs:
            keys["kind"] = "intervals" if self.intervals else "records"
        if layout.time:
            keys["every"] = self.source.every
        time = layout.time if len(self.source.time_parts) == 1 else None
        spelt = {"unit": layout.unit, "time": time, "variable": layout.variable}
        keys |= {key: value for key, value in spelt.items() if value}

    def _count_rows(self, dropped: pl.LazyFrame) -> None:
        self.units: int = self.records.select(pl.col("_unit").n_unique()).collect(engine="streaming").item()
        self.rows: int = self.records.select(pl.len()).collect().item()
        reasons: dict[str, int] = dict(dropped.group_by("_reason").len().collect().rows())
        self.filtered = reasons.pop(FILTERED, 0)
        """The number of rows that `source.where` removed."""
        self.set_aside = sum(reasons.values())
        """The number of rows that had no unit or were ragged."""
        if self.filtered and not self.rows:
            raise nothing_left(str(self.sample.source.where), self.filtered)
        if not self.rows:
            columns = filter(None, (*self.layout.unit, self.layout.time))
            hint = "name another column with --unit or --time, or set source.time_format"
            raise InputError(f"no record has a unit: {listed(columns)} is unusable", hint)

    def _find_counters(self, numeric: list[str], time: str) -> None:
        """`source.numbers` says that a column is to be taken as it is."""
        source = self.choices.source()
        if not (names := _without(numeric, source.numbers)):
            return
        length = min(4 * SAMPLE // len(names), SAMPLE)
        head = self.records.select("_unit", time, *names).head(length).collect()
        if (moments := moments_of(head[time], source)) is None:
            return
        entity = _entities(head["_unit"], is_timed=True)
        rising = running_totals(head, names, moments, entity)
        reasons = {name: why_no_measurement(head[name], moments, entity) for name in rising}
        if totals := [name for name, why in reasons.items() if why in (None, COUNTER)]:
            seen = "rises like a running total" if len(totals) == 1 else "rise like running totals"
            effect = "measures the increase from each reading to the next"
            self.choices.adopt([Proposal(f"{listed(totals)} {seen}", "counters", totals, effect)])

    def _measure(self, numeric: list[str], *, wants_causes: bool) -> None:
        """Note what the columns in `numeric` measure, and what their values follow."""
        source, layout, time = self.source, self.layout, self.layout.time
        # Take records from all over the source, so that they span several days, weeks or years.
        step = max(self.rows * len(numeric) // (4 * SAMPLE), self.rows // SAMPLE, 1)
        texts = [name for name, why in layout.left_out.items() if time and why in ("text", "not numbers")]
        columns = self.records.select("_unit", *numeric, *map(habits.is_on, texts), *filter(None, [time]))
        some = columns.gather_every(step).collect(engine="streaming")
        moments = moments_of(some[time], source) if time else None
        entity = _entities(some["_unit"], is_timed=moments is not None)

        doubtful = _without(numeric, source.numbers + source.counters)
        reasons = {name: why_no_measurement(some[name], moments, entity) for name in doubtful}
        self.codes = {name: why for name, why in reasons.items() if why}
        """The columns of numbers that measure nothing, and what each is instead."""
        if layout.is_long and numeric:  # such as a sensor that was unavailable throughout
            counts = self.records.select(pl.col(name).count() for name in numeric).collect(engine="streaming")
            self.codes |= {name: "no values" for name in numeric if not counts[name][0]}
        self._measures = [name for name in numeric if name not in self.codes]
        levels = _without(self._measures, source.counters)
        self.bearings = {name: each for name in levels if (each := as_bearing(some[name]))}
        self.causes: dict[str, str] = {}
        """For each column that is a known cause, a variable that follows it."""
        self.summer_time: str | None = None
        if moments is not None and not self.intervals:
            if wants_causes:
                self.causes = habits.causes(some, entity, levels, texts)
            if splits_hours(source.every) and not source.timezone:
                self.summer_time = habits.summer_time(some, entity, moments, levels)

    @cached_property
    def variables(self) -> list[str]:
        """The columns, or the pairs of them, that are measurements."""
        if not self.intervals:
            return [name for name in self.layout.measures if name not in (*self.codes, *self.causes)]
        if column := self.layout.variable:
            return self._head[column].drop_nulls().unique(maintain_order=True).cast(pl.String).to_list()
        return list(self.layout.pairs)

    def usual_size(self) -> float:
        """The number of values in the median unit, for the variable that has most."""
        if not self._measures:
            return 0
        counts = self.records.group_by("_unit").agg(pl.col(name).count() for name in self._measures)
        return float(max(counts.drop("_unit").collect(engine="streaming").median().row(0)))

    def constant(self) -> list[str]:
        """The variables that have one value within each unit, as a postcode has."""
        names, causes = self._measures, (*self.causes, *self.choices.initial.given)
        if not names or self.rows < 2 * self.units or self.layout.pairs:
            return []
        some = self.records.head(SAMPLE // len(names)).select("_unit", *names).collect()
        several = some.filter(pl.col("_unit").is_duplicated()).group_by("_unit")
        counts = several.agg(pl.col(name).drop_nulls().n_unique() for name in names)
        return [name for name in names if counts[name].max() == 1 and name not in causes]

    def record_id(self) -> str | None:
        """An id that no two records share."""
        first_then_all = self.records.head(SAMPLE), self.records
        for name in filter(ID_NAME.search, self.layout.left_out):
            is_unique = pl.col(name).drop_nulls().n_unique() == pl.len()
            if all(each.select(is_unique).collect().item() for each in first_then_all):
                return name
        return None

    def segment_columns(self) -> list[str]:
        if self.intervals:
            return []
        names = habits.segment_columns(self.records, self.layout, self.codes, self.source)
        return [name for name in names if plain(name) not in self.sample.metrics and name not in self.causes]

    def count_varies(self) -> bool:
        if self.intervals or not self.layout.time:
            return False
        units = self.records.group_by("_unit").agg(time=pl.col(self.layout.time).first(), n=pl.len())
        sizes = units.collect(engine="streaming")
        moments = moments_of(sizes["time"], self.source)
        starts = pl.lit(None, pl.Datetime) if moments is None else moments.dt.truncate(self.source.every)
        sizes = sizes.with_columns(entity=entity_of(pl.col("_unit"), self.layout), start=starts)
        return habits.count_varies(sizes, self.source.every)

    def advice_on_buckets(self) -> Iterator[str]:
        """What would make better units, if the buckets hold one record each or mix several entities."""
        unit, time, sample = self.layout.unit, self.layout.time, self.sample
        is_thin = self.rows < 2 * self.units and not self.intervals
        moments = moments_of(sample.cells(time), self.source) if time and (is_thin or not unit) else None
        if moments is None:
            return
        if is_thin and (wider := bucket_size_for(moments, sample.cells(unit[0]) if unit else None)):
            seen = "a bucket holds one record, so its intervals have no width"
            yield f"warning: {seen}; --every {wider} would keep several in each"
        if not unit and (clear := [each.name for each, is_clear in entities(sample, moments) if is_clear]):
            seen = f"{clear[0]} seems to name entities, whose records these buckets mix"
            yield f"{seen}; --unit {shlex.quote(clear[0])} beside --time compares each with its own past"


def _without(names: list[str], others: list[str]) -> list[str]:
    return [name for name in names if plain(name) not in map(plain, others)]


def _entities(units: pl.Series, *, is_timed: bool) -> pl.Series:
    """A number for each record's entity, which is quicker to group by than its label."""
    labels = units.unique()
    names = labels.str.replace("[^/]*$", "") if is_timed else labels
    return units.replace_strict(labels, names.rank("dense"))


def _without_codes(name: str, source: Source) -> pl.Expr:
    codes = pl.Series(missing_words(source, name), dtype=pl.String).cast(pl.Float64, strict=False)
    is_code = pl.col(name).cast(pl.Float64).is_in(codes.drop_nulls().implode())
    return pl.when(~is_code).then(pl.col(name)).alias(name)
