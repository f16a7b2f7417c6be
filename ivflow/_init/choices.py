"""Chooses the [source] keys that the user did not give: how to read the files, and what makes a unit."""

import re
import shlex
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from _ivflow.config.loading import validate
from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import is_calendar_name, plain, words
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.findings import Proposal, merged
from _ivflow.tasks.sources.inference.column_types import Kind
from _ivflow.tasks.sources.inference.layout import find_layout
from _ivflow.tasks.sources.tidying.time_parts import joined_times
from _ivflow.tasks.sources.values.buckets import bucket_labels
from _ivflow.tasks.sources.values.labels import trimmed
from _ivflow.tasks.sources.values.times import moments_of
from ivflow._init import guesses
from ivflow._init.sample import Sample, are_times

FEWEST_UNITS = 5
_FEWEST_TO_SUGGEST = 7  # units
_MOST_ROUNDS = 4  # one guess can bring another to light, as long form does a metric's unit
_NEED_TIME = ("every", "timezone", "delay")  # valid only beside `time`, so held back until that is chosen
_TIME_NAME = re.compile("time|date|day|stamp|epoch", re.IGNORECASE)
_ENTITY_NAME = re.compile(
    "(entity|server|host|node|machine|device|sensor|meter|stn|station|site|plant|store|shop|branch|service"
    "|ticker|symbol|origin|airport|region|city|country|location|customer|household|building|mpan|nmi)(id|name|code|no|nr|number)?"
)

Keys = dict[str, Any]


class Choices:
    """Changes the section [source] of `document` in place. The `sources` must be on this disk."""

    def __init__(self, document: Keys, config: Path, sources: Sources, scratch: Path) -> None:
        self._document, self._config, self._keys = document, config, document["source"]
        untimed = {key: value for key, value in self._keys.items() if key not in (*_NEED_TIME, "lookback")}
        checked = document if "time" in untimed else document | {"source": untimed}
        self.initial = validate(checked, config, "init")
        """The settings before any choice."""
        engine = Engine(self.initial.execution, lambda *progress: None)
        self._survey = partial(Sample, files=sources.find(self.initial), scratch=scratch, engine=engine)
        self.adopted: list[Proposal] = []
        self.suggested = False
        """Whether `init` chose the unit, and not the user."""
        self.alternatives: list[str] = []
        """Other flags that would have given units."""

    def source(self) -> Source:
        """The keys as they now are."""
        return validate(self._document, self._config, "init").source

    def adopt(self, found: Iterable[Proposal]) -> bool:
        before = len(self.adopted)
        for each in found:
            if self._keys.get(each.key) != (value := merged(self._keys.get(each.key), each.value)):
                self._keys[each.key] = value
                self.adopted.append(each)
        return len(self.adopted) > before

    def choose(self) -> Sample:
        waiting = {key: self._keys.pop(key) for key in _NEED_TIME if key in self._keys}
        sample = self._survey(self.source())
        for _ in range(_MOST_ROUNDS):
            if not self.adopt(guesses.how_to_read(sample)):
                break
            sample = self._survey(self.source())
        self._choose_bounds(sample)
        self._choose_units(sample, wants_time=bool(waiting))
        self._keys |= waiting
        if (source := self.source()).time_parts != sample.source.time_parts and len(source.time_parts) > 1:
            return self._survey(source)
        sample.regroup(source)
        return sample

    def _choose_bounds(self, sample: Sample) -> None:
        """Not for records, in which one sensor may well read below another throughout."""
        source = sample.source
        has_rows_for_units = all(sample.cells(name).is_unique().all() for name in source.unit[:1])
        if source.kind == "intervals" or not (source.kind or source.time or not has_rows_for_units):
            for proposal in guesses.numbered_bounds(sample):
                if source.unit or _is_intervals(sample, source.model_copy(update={"bounds": proposal.value})):
                    self.adopt([proposal])

    def _choose_units(self, sample: Sample, *, wants_time: bool) -> None:
        source = sample.source.model_copy(update={"bounds": self._keys.get("bounds", {})})
        if isinstance(source.time, str):
            wholes = guesses.times_in_parts(sample)
            if names := next((each for each in wholes if plain(source.time) in map(plain, each)), None):
                seen = f'"{source.time}" is only part of the time'
                self.adopted.append(Proposal(seen, "time", names, "reads all of it"))
                self._keys["time"] = names
        if source.time:
            return
        if unit := list(map(plain, source.unit)):
            count = sample.cells(source.unit[0]).drop_nulls().n_unique() if len(unit) == 1 else 0
            needs_time = wants_time or 0 < count < FEWEST_UNITS
            if needs_time and (timed := [each for each in _suggestions(sample) if "time" in each]):
                best = min(timed, key=lambda each: list(map(plain, each.get("unit", ()))) != unit)
                self._keys |= best | {"unit": source.unit}
                self.suggested = True
        elif wants_time or not _is_intervals(sample, source):
            found = [each for each in _suggestions(sample) if "time" in each or not wants_time]
            if not found:
                hint = "name one or more with --unit, or a column of timestamps with --time"
                raise InputError("no column puts the records into at least 7 groups of several", hint)
            self._keys |= found[0]
            self.suggested, self.alternatives = True, list(map(_flags, found[1:4]))


def _flags(keys: Keys) -> str:
    lists = {key: [value] if isinstance(value, str) else value for key, value in keys.items()}
    return " ".join(f"--{key} {shlex.quote(each)}" for key, values in lists.items() for each in values)


def _is_intervals(sample: Sample, source: Source) -> bool:
    if source.kind:
        return source.kind == "intervals"
    try:
        layout = find_layout(sample.surveys, sample.columns, source)
    except InputError:  # no bounds
        return False
    if layout.variable:
        return True
    if layout.unit:
        labels = sample.cells(layout.unit[0])
        return int(labels.is_unique().sum()) * 2 > len(labels)
    # No column names the rows. With times, or mostly single values, they are records all the same.
    others = (name for name, why in layout.left_out.items() if why != "an id")
    is_timed = any(are_times(sample.cells(name), source) for name in others)
    is_paired = 4 * len(layout.pairs) > len(layout.measures)
    return is_paired and not is_timed and not any(guesses.times_in_parts(sample))


def _suggestions(sample: Sample) -> list[Keys]:
    """[source] keys that would give enough units of several records each, the likeliest first."""
    # A log's paths and clients are no entities.
    if all(survey.findings.format for survey in sample.surveys if not survey.is_empty):
        unit = guesses.series_labels(sample)[0]
        moments = moments_of(sample.cells("time"), sample.source)
        labels = pl.DataFrame([sample.cells(name) for name in unit]).to_struct() if unit else None
        every = None if moments is None else bucket_size_for(moments, labels)
        return [({"unit": unit} if unit else {}) | {"time": "time", "every": every or "1h"}]
    ranked: list[tuple[int, float, Keys]] = []
    in_parts = list(guesses.times_in_parts(sample))
    for names in in_parts:
        ranked += _by_time(sample, names, joined_times([sample.cells(name) for name in names]))
    for column in sample.columns:
        is_measure, is_named = column.is_numeric and not column.unfit, _TIME_NAME.search(column.name)
        if (column.kind is Kind.FLOAT and not is_named) or column.name in sample.source.variable_parts:
            continue
        if plain(column.name) in sample.metrics or any(column.name in names for names in in_parts):
            continue
        if not len(values := (cells := sample.cells(column.name)).drop_nulls()):
            continue
        if (not is_measure or is_named) and are_times(values, sample.source):
            ranked += (timed := _by_time(sample, column.name, cells))
            if any("unit" not in keys for _, _, keys in timed):
                continue
        if column.kind is Kind.FLOAT:
            continue
        if _FEWEST_TO_SUGGEST <= (count := values.n_unique()) <= len(values) / 2:
            unevenness = float(values.unique_counts().to_numpy().std()) * count / len(values)
            rank = 4 if is_measure or _is_calendar(values) else 1
            ranked.append((rank, unevenness, {"unit": [column.name]}))
    return [keys for _, _, keys in sorted(ranked, key=lambda each: each[:2])]


def _by_time(sample: Sample, time: str | list[str], cells: pl.Series) -> list[tuple[int, float, Keys]]:
    if (moments := moments_of(cells, sample.source)) is None:
        return [(2, 0, {"time": time})]  # reading it as the time then fails, with the line and the fix
    ranked: list[tuple[int, float, Keys]] = []
    parts = [time] if isinstance(time, str) else time
    for labels, is_clear in entities(sample, moments):
        if labels.name not in parts and (every := bucket_size_for(moments, labels)):
            rank = 0 if is_clear or labels.n_unique() >= _FEWEST_TO_SUGGEST else 3
            ranked.append((rank, not is_clear, {"unit": [labels.name], "time": time, "every": every}))
    if every := bucket_size_for(moments):
        ranked.append((2, 0, {"time": time, "every": every}))
    return ranked


def entities(sample: Sample, moments: pl.Series) -> list[tuple[pl.Series, bool]]:
    """The columns whose labels come back day after day, the likeliest first, and whether each is clear.

    It is clear if its name says so, or if it alone tells apart the records of one moment.
    """
    found = []
    for column in sample.columns:
        is_named = bool(_ENTITY_NAME.fullmatch("".join(words(column.name))))
        could_label = column.kind is not Kind.FLOAT and (is_named or bool(column.unfit))
        if sample.metrics and column.is_numeric:  # such as the number of a series, which differs by metric
            could_label &= is_named
        if not could_label or column.name == moments.name or plain(column.name) in sample.metrics:
            continue
        labels = trimmed(sample.cells(column.name))
        if len(labels) != len(moments) or _is_calendar(labels):
            continue
        table = pl.DataFrame({"label": labels, "time": moments}).drop_nulls()
        count, days = table["label"].n_unique(), table.with_columns(pl.col("time").dt.date())
        if count < 2 or table.height < max(0.99 * moments.count(), 4 * count):
            continue
        if days.n_unique() < max(0.5 * days["time"].n_unique(), 1) * count:
            continue  # most labels are absent on most days
        is_key = table.n_unique() > 0.99 * table.height and table["time"].n_unique() < 0.6 * table.height
        found.append((not is_key, not is_named, count, (labels, is_key or is_named)))
    return [each[3] for each in sorted(found, key=lambda each: each[:3])]


def _is_calendar(labels: pl.Series) -> bool:
    """Named like a part of the calendar, or holding times of day."""
    return is_calendar_name(labels.name) or labels.str.contains(r"^\d\d?:\d\d").all()


def bucket_size_for(moments: pl.Series, labels: pl.Series | None = None) -> str | None:
    """The likeliest size that gives enough buckets, with several records in a unit."""
    for every in ("1d", "1h", "1w", "1mo", "15m", "1q", "1y", "1m"):
        units = pl.DataFrame({"bucket": bucket_labels(moments, every), "label": labels}).drop_nulls("bucket")
        if units["bucket"].n_unique() >= _FEWEST_TO_SUGGEST and units.n_unique() <= units.height / 4:
            return every
    return None
