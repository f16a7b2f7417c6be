"""The guesses about a source that take more than one file's survey to make."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError, listed
from _ivflow.tasks.records.columns import plain, words
from _ivflow.tasks.sources.findings import Proposal, distinct
from _ivflow.tasks.sources.formats import prometheus
from _ivflow.tasks.sources.inference.proposals import proposals
from _ivflow.tasks.sources.tidying.time_parts import PARTS, joined_times, parts_named
from _ivflow.tasks.sources.values import numbers
from _ivflow.tasks.sources.values.stand_ins import could_stand_in, spelt, stand_ins
from _ivflow.tasks.sources.values.times_of_day import times_of_day
from ivflow._init.sample import Sample, are_times

_CLOCK = r"(?i)^(\d{4}-\d\d-\d\d )?\d\d?[:.h]\d\d([:.]\d\d(\.\d+)?)? ?([ap]m|z|utc|[+-][\d:]+)?$"
_LARGEST = {"year": 2100, "month": 12, "day": 366, "hour": 240_000, "minute": 59, "second": 60}
_NO_STATE = {"unavailable", "unknown"}  # a sensor that has been one will be the other some day
_MISSING_WORDS = {"m", "mm", "nd", "n.d.", "nr", "nv", "nodata", "no data", "offline", *_NO_STATE}
_MISSING_WORDS |= {"*", "**", "***", "****", "/", "//", "///"}
_NUMBERED = re.compile(r"(.*?[^\W\d_]|.*\d(?=[._ ]))[._ ]?(\d)")


def how_to_read(sample: Sample) -> list[Proposal]:
    """The keys that change what reading the files gives."""
    seen = proposals(sample.surveys, sample.source)
    found = distinct([*_prometheus_metrics(sample, seen), *_time_columns(sample), *seen])
    return [*found, *_missing_words(sample)]


def times_in_parts(sample: Sample) -> Iterator[list[str]]:
    """Lists of columns that make a time together: a date with what follows it, or a year with the rest."""
    columns = [column for column in sample.columns if plain(column.name) not in sample.metrics]
    names = [column.name for column in columns]
    for column in columns:
        name = column.name
        if column.is_numeric and not (parts_named(name) or re.search("(?i)dat|day|ymd|yyyy", name)):
            continue
        cells = sample.cells(name).drop_nulls()
        is_year = "year" in parts_named(name) and _fits(cells, "year") and (cells.str.len_bytes() > 1).all()
        has_clock = cells.head(200).str.contains(r"[1-9]\d?:\d\d|:0?[1-9]|^\d{9,}").any()
        if cells.is_empty() or (not is_year and (has_clock or not are_times(cells, sample.source))):
            continue
        found = [name]
        for part in list(PARTS)[1 if is_year else 3 :]:
            # The nearest after the part before it: of two called mm, the second is the minute.
            after = names.index(found[-1]) + 1
            others = [each for each in names[after:] + names[:after] if each not in found]
            if match := next((each for each in others if _is_part(sample, each, part, found)), None):
                found.append(match)
                if part == "hour" and not _fits(sample.cells(match).drop_nulls(), "minute"):
                    break  # a whole time of day
            elif part != "month":
                break
        if len(found) > 1 and _join_well(sample, found):
            yield found


def _fits(cells: pl.Series, part: str) -> bool:
    values = cells.head(10_000).str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False)
    step = 0.25 if part == "hour" else 0.001 if part == "second" else 1
    fits = values.is_between(0, _LARGEST[part]) & ((values / step - (values / step).round()).abs() < 1e-6)
    if part == "hour":  # 1330 is a time of day; 1375 is a duration
        fits &= (values <= 24) | ((values % 100 < 60) & (values % 1 == 0))
    return bool(len(cells)) and fits.sum() >= 0.99 * len(values)


def _is_part(sample: Sample, name: str, part: str, earlier: Sequence[str]) -> bool:
    is_named = part in parts_named(name)
    if not is_named and not (part == "hour" and {"time", "hour"} & set(words(name))):
        return False
    cells = sample.cells(name).drop_nulls()
    first = cells.head(200)
    if part == "hour" and first.str.strip_chars().str.contains(_CLOCK).sum() > 0.9 * len(first):
        return is_named or first.str.contains(":").all()
    if part == "month" and is_named and first.str.contains(r"^\pL{3,9}$").all():
        return True
    # Minutes and seconds stand right after the hour. Elsewhere, `min` is a minimum.
    names = [column.name for column in sample.columns]
    is_next = names.index(name) == names.index(earlier[-1]) + 1
    is_vague = part in ("minute", "second") or len(name) == 1 or plain(name) in ("time", "hours", "days")
    return is_named and _fits(cells, part) and (is_next or not is_vague)


def _join_well(sample: Sample, names: Sequence[str]) -> bool:
    try:
        return are_times(joined_times([sample.cells(name).head(2_000) for name in names]), sample.source)
    except InputError:
        return False


def _time_columns(sample: Sample) -> Iterator[Proposal]:
    """Columns such as 00:00 and 00:30, beside one of dates."""
    names = [column.name for column in sample.columns]
    if sample.source.time_columns or not (found := times_of_day(names)):
        return
    others = [name for at, name in enumerate(names) if at not in found]
    if any("day" in parts_named(name) or are_times(sample.cells(name), sample.source) for name in others):
        seen = f'the columns "{names[min(found)]}" to "{names[max(found)]}" seem to be times of day'
        yield Proposal(seen, "time_columns", True, "makes a record of each cell")


def series_labels(sample: Sample) -> tuple[list[str], list[str]]:
    """The labels that tell Prometheus's series apart: those that all series have, and the others."""
    found = (each.findings for each in sample.surveys if each.findings.format == prometheus.NAME)
    names = sorted(set().union(*(each.text for each in found)))
    if not names:
        return [], []
    series = pl.DataFrame([sample.all_cells(name).fill_null("") for name in ("metric", *names)]).unique()
    for name in sorted(names, key=lambda name: ("" not in series[name], series[name].n_unique())):
        if name != "instance" and series.drop(name).n_unique() == series.height:  # the others imply it
            series = series.drop(name)
    names = series.columns[1:]
    return [name for name in names if "" not in series[name]], [name for name in names if "" in series[name]]


def _prometheus_metrics(sample: Sample, seen: Sequence[Proposal]) -> Iterator[Proposal]:
    """A label that only some metrics have, as the mode of a CPU, is part of their names."""
    if not sample.source.variable and any(each.findings.format == prometheus.NAME for each in sample.surveys):
        parts = [name for name in series_labels(sample)[1] if name not in sample.source.unit]
        name = "query" if any(each.value == ["query"] for each in seen) else "metric"
        value = [name, *parts] if parts else name
        effect = "makes a variable of each metric"
        yield Proposal("these are series from Prometheus", "variable", value, effect)


def _missing_words(sample: Sample) -> Iterator[Proposal]:
    """A short word, such as MM, in a column that otherwise holds numbers."""
    found = {
        example.text.strip(): column.name
        for survey in sample.surveys
        for column in survey.columns.values()
        if max(column.counts["."], column.counts[","])
        for example in column.examples.get(".", ())
        if example.text.strip().lower() in _MISSING_WORDS
    }
    if found:
        missing = set(found) | (_NO_STATE if _NO_STATE & set(map(plain, found)) else set())
        seen = f'"{next(iter(found))}" stands among the numbers of "{next(iter(found.values()))}"'
        yield Proposal(seen, "missing", sorted(missing), "reads it as no value")


def missing_numbers(records: pl.LazyFrame, names: Sequence[str], source: Source) -> Iterator[Proposal]:
    """A code goes under `missing`, unless it could be a real value in another column."""
    names = [name for name in names if plain(name) not in map(plain, source.numbers)]
    values = [pl.col(name).cast(pl.Float64).fill_nan(None) for name in names]
    lows = records.select(each.min() for each in values).collect(engine="streaming")
    highs = records.select(each.max() for each in values).collect(engine="streaming")
    spans = {name: (lows[name][0], highs[name][0]) for name in names if lows[name][0] is not None}
    columns: dict[float, list[str]] = {}
    for name in (name for name, ends in spans.items() if any(map(could_stand_in, ends))):
        for code in stand_ins(records.select(pl.col(name)).collect().to_series()):
            columns.setdefault(code, []).append(name)
    for code, found in columns.items():
        found += [name for name, span in spans.items() if span == (code, code)]
        others = [span for name, span in spans.items() if name not in found]
        is_near = any(2 * low - high <= code <= 2 * high - low for low, high in others)
        is_real_elsewhere = is_near and not code < 0 <= min(low for low, _ in others)
        number = int(code) if spelt(code).lstrip("-").isdigit() else code
        seen = f"{spelt(code)} lies far from the other values of {listed(found)}"
        value = {name: [number] for name in found} if is_real_elsewhere else [number]
        yield Proposal(seen, "missing_in" if is_real_elsewhere else "missing", value, "reads it as no value")


def numbered_bounds(sample: Sample) -> Iterator[Proposal]:
    """x.1 and x.2, or x and x.1, if there is no third and the first is never above the second."""
    measures = {each.name: each for each in sample.columns if each.is_numeric and not each.unfit}
    families: dict[str, list[str]] = {}
    for name in measures:
        families.setdefault(match[1] if (match := _NUMBERED.fullmatch(name)) else name, []).append(name)

    def read(name: str) -> pl.Series:
        mark = next(iter(measures[name].marks.values()), ".")
        return numbers.to_numbers(sample.cells(name), mark, sample.source.missing)

    twos = {stem: sorted(names) for stem, names in families.items() if len(names) == 2}
    pairs = {stem: ends for stem, ends in twos.items() if (read(ends[0]) <= read(ends[1])).all()}
    if pairs and 4 * len(twos) > len(measures) and not sample.source.bounds:
        seen = "{} is never above {}".format(*next(iter(pairs.values())))
        yield Proposal(seen, "bounds", pairs, "takes such columns for bounds")
