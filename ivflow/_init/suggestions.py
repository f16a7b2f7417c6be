"""Suggests what should make a unit: a column of labels, buckets of time, or an entity in each bucket."""

import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from _ivflow.tasks.records.columns import is_calendar_name, plain, words
from _ivflow.tasks.sources.inference.column_types import Kind
from _ivflow.tasks.sources.tidying.time_parts import joined_times
from _ivflow.tasks.sources.values.buckets import bucket_labels
from _ivflow.tasks.sources.values.labels import trimmed
from _ivflow.tasks.sources.values.times import moments_of
from ivflow._init.guesses import series_labels, times_in_parts
from ivflow._init.sample import Sample, are_times

_FEWEST_UNITS = 7
_TIME_NAME = re.compile("time|date|day|stamp|epoch", re.IGNORECASE)
_ENTITY_NAME = re.compile(
    "(entity|server|host|node|machine|device|sensor|meter|stn|station|site|plant|store|shop|branch|service"
    "|ticker|symbol|origin|airport|region|city|country|location|customer|household|building|mpan|nmi)(id|name|code|no|nr|number)?"
)

Keys = dict[str, Any]


@dataclass(frozen=True)
class Entity:
    """A column whose labels come back day after day."""

    name: str
    labels: pl.Series
    is_clear: bool
    """Whether its name says so, or it alone tells apart the records of one moment."""


def suggestions(sample: Sample) -> list[Keys]:
    """[source] keys that would give enough units of several records each, the likeliest first."""
    # A log's paths and clients are no entities.
    if all(survey.findings.format for survey in sample.surveys if not survey.is_empty):
        unit = series_labels(sample)[0]
        moments = moments_of(sample.cells("time"), sample.source)
        labels = pl.DataFrame([sample.cells(name) for name in unit]).to_struct() if unit else None
        every = None if moments is None else bucket_size_for(moments, labels)
        return [({"unit": unit} if unit else {}) | {"time": "time", "every": every or "1h"}]
    ranked: list[tuple[int, float, Keys]] = []
    in_parts = list(times_in_parts(sample))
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
        if column.kind is not Kind.FLOAT and _FEWEST_UNITS <= (count := values.n_unique()) <= len(values) / 2:
            unevenness = float(values.unique_counts().to_numpy().std()) * count / len(values)
            ranked.append(
                (4 if is_measure or _is_calendar(values) else 1, unevenness, {"unit": [column.name]})
            )
    return [keys for _, _, keys in sorted(ranked, key=lambda each: each[:2])]


def _by_time(sample: Sample, time: str | list[str], cells: pl.Series) -> list[tuple[int, float, Keys]]:
    if (moments := moments_of(cells, sample.source)) is None:
        return [(2, 0, {"time": time})]  # reading it as the time then fails, with the line and the fix
    ranked: list[tuple[int, float, Keys]] = []
    for entity in entities(sample, moments):
        if entity.name not in ([time] if isinstance(time, str) else time) and (
            every := bucket_size_for(moments, entity.labels)
        ):
            rank = 0 if entity.is_clear or entity.labels.n_unique() >= _FEWEST_UNITS else 3
            ranked.append((rank, not entity.is_clear, {"unit": [entity.name], "time": time, "every": every}))
    if every := bucket_size_for(moments):
        ranked.append((2, 0, {"time": time, "every": every}))
    return ranked


def entities(sample: Sample, moments: pl.Series) -> list[Entity]:
    """The columns that could name what the records at `moments` are about, the likeliest first."""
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
        found.append((not is_key, not is_named, count, Entity(column.name, labels, is_key or is_named)))
    return [each[3] for each in sorted(found, key=lambda each: each[:3])]


def _is_calendar(labels: pl.Series) -> bool:
    """Named like a part of the calendar, or holding times of day."""
    return is_calendar_name(labels.name) or labels.str.contains(r"^\d\d?:\d\d").all()


def bucket_size_for(moments: pl.Series, labels: pl.Series | None = None) -> str | None:
    """The likeliest size that gives enough buckets, with several records in a unit."""
    for every in ("1d", "1h", "1w", "1mo", "15m", "1q", "1y", "1m"):
        units = pl.DataFrame({"bucket": bucket_labels(moments, every), "label": labels}).drop_nulls("bucket")
        if units["bucket"].n_unique() >= _FEWEST_UNITS and units.n_unique() <= units.height / 4:
            return every
    return None
