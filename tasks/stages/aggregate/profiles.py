"""Column profiles: how many of a unit's cells are missing, zero, of each common value, and so on."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import ID_NAME, find_columns, is_calendar_name, plain
from _ivflow.tasks.records.engine import in_threads
from _ivflow.tasks.records.partitions import Partition
from _ivflow.tasks.records.parts import Records
from _ivflow.tasks.sources.formats.names import is_unnamed
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.wording.measures import LENGTHS, LONGEST_LABEL, SHAPES, WHOLE_ROWS
from ivcore._intervals.aggregation import Bounds

Codes = NDArray[np.unsignedinteger]

_LEAST_SHARE = 0.005  # of a unit's records, for a value to be counted
_LEAST_EXCESS = 2  # in ranges, for a value to count as beyond its interval
_COUNTS = pl.Schema({"code": pl.UInt32, "key": pl.String, "count": pl.Int64})


@dataclass(frozen=True)
class Watched:
    measures: Mapping[str, Sequence[str]]
    """By column."""
    row: Sequence[str] = ()
    """The columns in which two records must agree to be repeats."""

    @property
    def columns(self) -> list[str]:
        return [name for name in (*self.measures, *self.row) if name != WHOLE_ROWS or name in self.row]


def watched_columns(context: Context, records: Records, variables: Sequence[Variable]) -> Watched:
    quality, layout, source = context.settings.quality, context.layout, context.settings.source
    if not quality:
        return Watched({})
    known = records.source_columns
    if not context.base:  # later, a column may be gone
        find_columns(quality.ignore, known, "quality.ignore")
    keys = (*layout.unit, layout.time or "", *source.time_parts, *source.variable_parts)
    unjudged = (*quality.ignore, *context.settings.given, *layout.counters)
    skipped = set(map(plain, (*keys, *unjudged, *(layout.measures if layout.is_long else ()))))
    skipped |= {plain(name) for name in layout.measures if name in layout.problems}  # no longer numbers
    used = {name for each in variables for name in each.columns if not each.is_aggregate}
    row = [name for name in known if not is_unnamed(name) and plain(name) not in map(plain, quality.ignore)]
    measures: dict[str, list[str]] = {}
    for name in (name for name in row if plain(name) not in skipped and not is_calendar_name(name)):
        kind, is_id = records.schema[name], name == layout.record_id or bool(ID_NAME.search(name))
        is_amount = kind.is_float() or (kind.is_numeric() and name in used)
        measures[name] = [
            "missing",
            *["repeats"] * is_id,
            *["zeros", "negatives", "extremes"] * is_amount,
            *["values"] * (not is_amount and (kind.is_integer() or kind in (pl.String, pl.Boolean))),
            *["shape"] * (kind == pl.String),
            *["length"] * (kind == pl.String and not is_id),  # a serial number gains digits
        ]
    # With a row for each metric or time of day, equal records are no repeats.
    whole_rows = {} if layout.is_long or source.time_columns else {WHOLE_ROWS: ["repeats"]}
    return Watched(whole_rows | measures, row)


def profiles_of(
    watched: Watched,
    partition: Partition,
    units: pl.Series,
    codes: Codes | None,
    bounds: Mapping[str, Bounds],
    threads: int = 1,
) -> pl.DataFrame:
    """`codes` index the `units`, and are None for a giant. `bounds` are those of trimmed columns."""
    sizes = np.array([partition.rows]) if codes is None else np.bincount(codes, minlength=len(units))

    def pieces(names: Sequence[str]) -> Iterator[tuple[Codes, pl.DataFrame]]:
        for rows, piece in partition.placed_pieces(names):
            yield np.zeros(piece.height, np.uint32) if codes is None else codes[rows], piece

    def profile(name: str) -> pl.DataFrame:
        measures, found, values = watched.measures[name], [_COUNTS.to_frame()], []
        for own, piece in pieces([name]) if "missing" in measures else ():
            cells = piece.to_series()
            if "values" in measures:
                values.append(_distinct(own, cells.cast(pl.String)))
                found += _of_text(values[-1], measures)
                values[-1] = _with_common_texts(values[-1])
            else:
                found += _of_numbers(own, cells, measures, bounds.get(name))
        if values:
            found.append(_common_values(pl.concat(values), sizes))
        if "repeats" in measures:
            names = [name] if "missing" in measures else watched.row
            found.append(_repeats(pieces(names), math.ceil(sizes[0] / 2**22) if codes is None else 1))
        counts = pl.concat(found, how="vertical_relaxed").cast(_COUNTS).group_by("code", "key").sum()
        lists = counts.sort("key").group_by("code").agg(keys="key", counts="count")
        table = pl.DataFrame({"unit": units, "n_records": sizes}).with_row_index("code")
        return table.join(lists, "code", "left").select(
            "unit", pl.lit(name).alias("column"), "n_records", pl.col("keys", "counts").fill_null([])
        )

    found = dict(in_threads(profile, list(watched.measures), threads))
    return pl.concat(found[place] for place in sorted(found))


def _counted(codes: Codes, key: str, weights: NDArray[np.int64] | None = None) -> pl.DataFrame:
    counts = np.bincount(codes, weights).astype(np.int64)
    found = np.flatnonzero(counts).astype(np.uint32)
    keys = pl.Series([key]).new_from_index(0, len(found))
    return pl.DataFrame({"code": found, "key": keys, "count": counts[found]})


def _of_numbers(
    codes: Codes, cells: pl.Series, measures: Sequence[str], bounds: Bounds | None
) -> Iterator[pl.DataFrame]:
    """Also of dates and other types, which can only be missing."""
    if "zeros" not in measures:
        yield _counted(codes[cells.is_null().to_numpy()], "missing")
        return
    values = cells.cast(pl.Float64).to_numpy()
    if len(values) and not 0 < values.min() <= values.max() < np.inf:
        masks = {"missing": ~np.isfinite(values), "zeros": values == 0, "negatives": values < 0}
        yield from (_counted(codes[mask], key) for key, mask in masks.items() if mask.any())
    if bounds:  # the count is by how many ranges the value lies beyond the interval
        with np.errstate(all="ignore"):
            middle, half = bounds.lower / 2 + bounds.upper / 2, bounds.upper / 2 - bounds.lower / 2
            half = np.where(half > 0, half, np.abs(middle) / 2)
            excess = (np.abs(values - middle[codes]) / half[codes] - 1) / 2
        far = np.flatnonzero((excess >= _LEAST_EXCESS) & np.isfinite(excess))
        if far.size:
            rows = pl.DataFrame({"code": codes[far], "key": values[far], "count": excess[far].clip(0, 1e15)})
            key, count = pl.format("extremes:{}", "key"), pl.col("count").cast(pl.Int64)
            yield rows.unique(["code", "key"]).with_columns(key=key, count=count)


def _distinct(codes: Codes, texts: pl.Series) -> pl.DataFrame:
    """Each unit's distinct texts, with their hashes and counts."""
    rows = pl.DataFrame({"code": codes.astype(np.uint32), "text": texts})
    hashed = rows.select(hash=pl.col("text").hash() ^ pl.col("code").cast(pl.UInt64)).with_row_index()
    groups = hashed.group_by("hash").agg(pl.first("index"), count=pl.len().cast(pl.Int64))
    return rows[groups["index"]].hstack(groups.drop("index"))


def _of_text(distinct: pl.DataFrame, measures: Sequence[str]) -> Iterator[pl.DataFrame]:
    codes, counts, texts = distinct["code"].to_numpy(), distinct["count"].to_numpy(), distinct["text"]
    is_present = texts.str.contains(r"\S").fill_null(False).to_numpy()
    yield _counted(codes, "missing", counts * ~is_present)
    counts = counts * is_present
    for name, shape in SHAPES.items() if "shape" in measures else ():
        has_shape = texts.str.contains(shape.pattern).fill_null(False).to_numpy()
        yield _counted(codes, f"shape:{name}", counts * has_shape)
    if "length" in measures:
        classes = np.searchsorted(LENGTHS, texts.str.len_chars().fill_null(0).to_numpy(), "right") - 1
        for place in np.flatnonzero(np.bincount(classes)):
            yield _counted(codes, f"length:{LENGTHS[place]}", counts * (classes == place))


def _with_common_texts(distinct: pl.DataFrame) -> pl.DataFrame:
    """A value that is common in a unit is so in some piece of it. The others need no text, nor its memory."""
    codes, counts = distinct["code"].to_numpy(), distinct["count"].to_numpy()
    is_common = pl.Series(counts >= _LEAST_SHARE * np.bincount(codes, counts)[codes])
    key = pl.format("values:{}", pl.col("text").str.head(LONGEST_LABEL + 1))
    common = distinct.filter(is_common).with_columns(text=key)
    return pl.concat([common, distinct.drop("text").filter(~is_common)], how="diagonal")


def _common_values(distinct: pl.DataFrame, sizes: NDArray[np.int64]) -> pl.DataFrame:
    named = distinct.drop_nulls("text").filter(pl.col("text").str.strip_chars_end() != "values:")
    counts = distinct.filter(pl.col("hash").is_in(named["hash"].implode())).group_by("code", "hash")
    found = counts.agg(key=pl.col("text").drop_nulls().first(), count=pl.sum("count")).drop("hash")
    return found.filter(found["count"] >= np.maximum(_LEAST_SHARE * sizes[found["code"].to_numpy()], 2))


def _repeats(pieces: Iterator[tuple[Codes, pl.DataFrame]], step: int) -> pl.DataFrame:
    """Of a giant unit, they are counted among one in `step` of the values."""
    found = []
    for codes, piece in pieces:
        rows = piece.with_columns(_code=codes)
        rows = rows.drop_nulls() if piece.width == 1 else rows  # missing ids are no repeats
        hashed = pl.DataFrame({"code": rows["_code"], "hash": rows.hash_rows()})
        found.append(hashed.filter(pl.col("hash") % step == 0) if step > 1 else hashed)
    hashed = pl.concat(found)
    ordered = np.sort(hashed["hash"].to_numpy())
    twice = pl.Series(ordered[1:][ordered[1:] == ordered[:-1]])
    counts = hashed.filter(pl.col("hash").is_in(twice.implode())).group_by("code")
    return counts.agg(key=pl.lit("repeats"), count=(pl.len() - pl.n_unique("hash")) * step)


def counts_of(profiles: pl.DataFrame) -> pl.DataFrame:
    """A row for each `key` of each profile, with its `count`."""
    rows = profiles.filter(pl.col("keys").list.len() > 0).explode("keys", "counts")
    return rows.rename({"keys": "key", "counts": "count"})


def series_key() -> pl.Expr:
    """A label's letter case and spaces are its shape, and make it no other value."""
    key = pl.col("key").str.replace(r":\s+", ":").str.strip_chars_end().str.to_lowercase()
    return key.str.replace("^extremes.*", "extremes")
