"""Reads the sources as a run would, and measures what `init` needs to know of the records."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import polars as pl

from _ivflow.config.loading import validate
from _ivflow.config.source import Source
from _ivflow.errors import InputError, listed
from _ivflow.tasks.records.columns import ID_NAME, plain
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import scan
from _ivflow.tasks.sources.conversion import convert, plan_conversion
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.findings import Proposal
from _ivflow.tasks.sources.inference.layout import Layout, find_layout
from _ivflow.tasks.sources.inference.survey import missing_words, reading_faults
from _ivflow.tasks.sources.values.clocks import splits_hours
from _ivflow.tasks.sources.values.times import moments_of
from _ivflow.tasks.sources.where import FILTERED, nothing_left
from _ivflow.tasks.stages.aggregate.given_intervals import has_a_row_for_each_unit
from ivflow._init import habits
from ivflow._init.bearings import Bearing, as_bearing
from ivflow._init.choices import Choices
from ivflow._init.codes import COUNTER, why_no_measurement
from ivflow._init.counters import proposed, running_totals
from ivflow._init.counts import count_varies
from ivflow._init.excerpt import Excerpt, excerpt_of
from ivflow._init.guesses import missing_numbers
from ivflow._init.sample import SAMPLE, Sample
from ivflow._init.segments import suitable_columns
from ivflow._init.suggestions import bucket_size_for, entities


@dataclass
class Inspection:
    """What `init` has learned about the sources."""

    layout: Layout
    choices: Choices
    configured: dict[str, str]
    """The variables that the user gave, which take the place of all others."""
    every: str
    warnings: list[str]
    rows: int = 0
    units: int = 0
    """The number of distinct units, in all buckets together."""
    set_aside: int = 0
    """The number of rows that had no unit or were ragged."""
    filtered: int = 0
    """The number of rows that `source.where` removed."""
    intervals: bool = False
    variables: list[str] = field(default_factory=list)
    """The columns, or the pairs of them, that are measurements."""
    constant: list[str] = field(default_factory=list)
    """The variables that have one value within each unit, as a postcode has."""
    codes: dict[str, str] = field(default_factory=dict)
    """The columns of numbers that measure nothing, and what each is instead."""
    record_id: str | None = None
    """An id that no two records share."""
    segment_columns: list[str] = field(default_factory=list)
    count_varies: bool = False
    bearings: dict[str, Bearing] = field(default_factory=dict)
    causes: dict[str, str] = field(default_factory=dict)
    """For each column that is a known cause, a variable that follows it."""
    summer_time: str | None = None
    usual_size: float = 0
    """The number of values in the median unit, for the variable that has most."""
    entity: str | None = None
    """A column that clearly names entities, if the units are buckets alone."""
    wider: str | None = None
    """If buckets hold one record each, a size that would hold several."""
    excerpt: Excerpt | None = None
    """Records that can stand in for all in a trial, since no later step can fail on one of the others."""


def inspect(document: dict[str, Any], config: Path, sources: Sources) -> Inspection:
    """Adds to `document` the [source] keys that it has found. The `sources` must be on this disk."""
    untimed = {
        key: value
        for key, value in document["source"].items()
        if key not in ("every", "timezone", "delay", "lookback")
    }
    settings = validate(document if "time" in untimed else document | {"source": untimed}, config, "init")
    engine = Engine(settings.execution, lambda *progress: None)
    with TemporaryDirectory(prefix="ivflow-") as scratch:
        files = sources.find(settings)
        choices = Choices(
            document["source"],
            lambda: validate(document, config, "init").source,
            lambda source: Sample(source, files, Path(scratch), engine),
        )
        sample = choices.choose()
        source, surveys = sample.source, sample.surveys
        layout = find_layout(surveys, sample.columns, source)
        warnings = [message for survey in surveys for message in survey.warnings]
        found = Inspection(layout, choices, settings.variables, source.every, warnings)
        conversions = [plan_conversion(survey, sample.columns, layout, source) for survey in surveys]
        folder = Path(mkdtemp(dir=scratch))
        jobs = [
            (file, each, piece)
            for file, each, own in zip(files, conversions, sample.pieces, strict=True)
            for piece in own
        ]

        # Codes such as -9999 stay in, so that the config can name them.
        as_they_are = source.model_copy(update={"numbers": layout.measures})

        def convert_one(number: int) -> None:
            file, conversion, piece = jobs[number]
            with reading_faults(file, is_in_use=piece.offset is not None):
                convert(as_they_are, conversion, folder, number, piece)

        engine.map("converting", convert_one, range(len(jobs)))
        records = scan(sorted((folder / "records").iterdir()))
        _count_rows(found, records, scan(sorted((folder / "dropped").iterdir())), source)
        head = records.select("_unit", *filter(None, [layout.variable])).head(SAMPLE).collect()
        found.intervals = source.kind == "intervals" or (
            source.kind is None and bool(layout.pairs) and has_a_row_for_each_unit(layout, head)
        )
        if len(orders := {each.date_order for each in conversions} - {None}) == 1:
            document["source"].setdefault("date_order", orders.pop())  # a later file may not prove the order
            source = validate(document, config).source

        numeric = [name for name in layout.measures if name not in layout.problems]
        if numeric and choices.adopt(list(missing_numbers(records, numeric, source))):
            source = validate(document, config).source
            records = records.with_columns(_without_codes(name, source) for name in numeric)
        if layout.time and not (found.intervals or found.configured or "counters" in document["source"]):
            choices.adopt(_counters(records, numeric, layout.time, source))
            source = validate(document, config).source
        _inspect_measures(found, records, [] if found.intervals else numeric, source, sample)
        if document.get("baseline") is False or settings.given:
            found.causes = {}
        found.constant = [name for name in found.constant if name not in (*found.causes, *settings.given)]
        if not found.intervals:
            columns = suitable_columns(records, layout, found.codes, source)
            found.segment_columns = [
                name for name in columns if plain(name) not in sample.metrics and name not in found.causes
            ]
        # Records without a unit may have bad times, and it is for ingest to say whether they are too many.
        if not found.intervals and found.set_aside <= source.max_bad_share * found.rows:
            found.excerpt = excerpt_of(records, found.rows, layout)

    if layout.pairs:
        document["source"]["kind"] = "intervals" if found.intervals else "records"
    if layout.time:
        document["source"]["every"] = source.every
    document["source"] |= {
        key: value
        for key in ("unit", "time", "variable")
        if (value := getattr(layout, key)) and not (key == "time" and len(source.time_parts) > 1)
    }
    if not found.intervals:
        found.variables = [name for name in layout.measures if name not in (*found.codes, *found.causes)]
    elif layout.variable:
        names = head[layout.variable].drop_nulls().unique(maintain_order=True)
        found.variables = names.cast(pl.String).to_list()
    else:
        found.variables = list(layout.pairs)
    return found


def _count_rows(found: Inspection, records: pl.LazyFrame, dropped: pl.LazyFrame, source: Source) -> None:
    found.units = records.select(pl.col("_unit").n_unique()).collect(engine="streaming").item()
    found.rows = records.select(pl.len()).collect().item()
    reasons = dict(dropped.group_by("_reason").len().collect().rows())
    found.filtered = reasons.pop(FILTERED, 0)
    found.set_aside = sum(reasons.values())
    if found.filtered and not found.rows:
        raise nothing_left(str(source.where), found.filtered)
    if not found.rows:
        columns = filter(None, (*found.layout.unit, found.layout.time))
        raise InputError(
            f"no record has a unit: {listed(columns)} is unusable",
            "name another column with --unit or --time, or set source.time_format",
        )


def _inspect_measures(
    found: Inspection, records: pl.LazyFrame, numeric: Sequence[str], source: Source, sample: Sample
) -> None:
    """Note what the columns in `numeric` measure and, with a time column, how the buckets are filled."""
    layout, time = found.layout, found.layout.time
    # Take records from all over the source, so that they span several days, weeks or years.
    step = max(found.rows * len(numeric) // (4 * SAMPLE), found.rows // SAMPLE, 1)
    texts = [name for name, why in layout.left_out.items() if time and why in ("text", "not numbers")]
    some = (
        records.select("_unit", *numeric, *map(habits.is_on, texts), *filter(None, [time]))
        .gather_every(step)
        .collect(engine="streaming")
    )
    found.codes = _codes(some, numeric, source, moments_of(some[time], source) if time else None)
    if layout.is_long and numeric:  # such as a sensor that was unavailable throughout
        counts = records.select(pl.col(name).count() for name in numeric).collect(engine="streaming")
        found.codes |= {name: "no values" for name in numeric if not counts[name][0]}
    numeric = [name for name in numeric if name not in found.codes]
    levels = [name for name in numeric if plain(name) not in map(plain, source.counters)]
    found.bearings = {name: each for name in levels if (each := as_bearing(some[name]))}
    found.usual_size = _usual_size(records, numeric)
    if found.rows >= 2 * found.units and not layout.pairs:
        found.constant = _constant_in_units(records, numeric)
    if not time:
        return
    if not found.intervals and (times := moments_of(some[time], source)) is not None:
        entity = _entities(some["_unit"], is_timed=True)
        found.causes = {} if found.configured else habits.causes(some, entity, levels, texts)
        if splits_hours(source.every) and not source.timezone:
            found.summer_time = habits.summer_time(some, entity, times, levels)
    found.record_id = None if layout.is_long else _unique_id(records, layout)
    sizes = _sizes(records, time, source)
    found.count_varies = not found.intervals and count_varies(sizes, source.every)
    is_thin = found.rows < 2 * found.units and not found.intervals
    if (is_thin or not layout.unit) and (moments := moments_of(sample.cells(time), source)) is not None:
        if not layout.unit:
            found.entity = next((each.name for each in entities(sample, moments) if each.is_clear), None)
        if is_thin:
            found.wider = bucket_size_for(moments, sample.cells(layout.unit[0]) if layout.unit else None)


def _unique_id(records: pl.LazyFrame, layout: Layout) -> str | None:
    for name in (name for name in layout.left_out if ID_NAME.search(name)):
        is_unique = pl.col(name).drop_nulls().n_unique() == pl.len()
        if all(each.select(is_unique).collect().item() for each in (records.head(SAMPLE), records)):
            return name
    return None


def _counters(records: pl.LazyFrame, names: Sequence[str], time: str, source: Source) -> list[Proposal]:
    """`source.numbers` says that a column is to be taken as it is."""
    if not (names := [name for name in names if plain(name) not in map(plain, source.numbers)]):
        return []
    head = records.select("_unit", time, *names).head(min(4 * SAMPLE // len(names), SAMPLE)).collect()
    if (moments := moments_of(head[time], source)) is None:
        return []
    entity = _entities(head["_unit"], is_timed=True)
    totals = running_totals(head, names, moments, entity)
    return proposed(
        [name for name in totals if why_no_measurement(head[name], moments, entity) in (None, COUNTER)]
    )


def _entities(units: pl.Series, *, is_timed: bool) -> pl.Series:
    """A number for each record's entity, which is quicker to group by than its label."""
    labels = units.unique()
    names = labels.str.replace("[^/]*$", "") if is_timed else labels
    return units.replace_strict(labels, names.rank("dense"))


def _usual_size(records: pl.LazyFrame, names: Sequence[str]) -> float:
    if not names:
        return 0
    counts = records.group_by("_unit").agg(pl.col(name).count() for name in names).drop("_unit")
    return float(max(counts.collect(engine="streaming").median().row(0)))


def _without_codes(name: str, source: Source) -> pl.Expr:
    codes = (
        pl.Series(missing_words(source, name), dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    )
    return pl.when(~pl.col(name).cast(pl.Float64).is_in(codes.implode())).then(pl.col(name)).alias(name)


def _constant_in_units(records: pl.LazyFrame, names: Sequence[str]) -> list[str]:
    if not names:
        return []
    some = records.head(SAMPLE // len(names)).select("_unit", *names).collect()
    several = some.filter(pl.col("_unit").is_duplicated()).group_by("_unit")
    counts = several.agg(pl.col(name).drop_nulls().n_unique() for name in names)
    return [name for name in names if counts[name].max() == 1]


def _codes(
    head: pl.DataFrame, names: Sequence[str], source: Source, moments: pl.Series | None
) -> dict[str, str]:
    """Reasons by column. `source.numbers` overrules them."""
    forced = set(map(plain, (*source.numbers, *source.counters)))
    entity = _entities(head["_unit"], is_timed=moments is not None)
    reasons = {
        name: why_no_measurement(head[name], moments, entity) for name in names if plain(name) not in forced
    }
    return {name: why for name, why in reasons.items() if why}


def _sizes(records: pl.LazyFrame, time: str, source: Source) -> pl.DataFrame:
    """Each unit's entity, the start of its bucket, and its number of records."""
    units = records.group_by("_unit").agg(time=pl.col(time).first(), n=pl.len()).collect(engine="streaming")
    moments = moments_of(units["time"], source)
    starts = pl.lit(None, pl.Datetime) if moments is None else moments.dt.truncate(source.every)
    return units.with_columns(entity=pl.col("_unit").str.replace("[^/]*$", ""), start=starts)
