"""In long form, a column says what each row's value measures. Each metric gets a column of its own.

A row stays one record, with a value in one of those columns. Joining the rows of a moment instead would take
all files at once, as stores export metric after metric.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from _ivflow.errors import InputError, listed
from _ivflow.tasks.records.columns import find_column, plain, words
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE, NO_VARIABLE, BadLine, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import RESERVED, is_pattern, tidy_name
from _ivflow.tasks.sources.pairs import find_pairs
from _ivflow.tasks.sources.values import numbers
from _ivflow.tasks.sources.values.labels import as_text

MOST_METRICS = 1_000
_VALUE = re.compile(
    "(metric|measure|measured|measurement|data|obs|result)?(value|val|wert|valor|valeur)(double|num)?|reading|state"
)
_METRIC = re.compile(
    "(field|metric|variable|var|parameter|param|measure|measurement|indicator|element|pollutant|kpi)(name|code|id)?|datatype"
)
_MAYBE_METRIC = re.compile(
    "(name|tag|channel|signal|series|key|item|type|sensor|sensortype|attribute|property|entity)(name|id|key)?"
)
_DOMAIN = r"^[a-z_]+\.\w+$"
_UNIT = re.compile("units?|uom|unitofmeasure(ment)?")


def _named(pattern: re.Pattern[str], names: Sequence[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch("".join(words(name)))]


def widen(job: ReadJob, pieces: list[Piece]) -> list[Piece]:
    if not pieces or not (value := _value_column(job, pieces[0])):
        return pieces
    if not job.settings.variable:
        _propose(job, pieces, value)
        return pieces
    return [each for piece in pieces for each in _widened(job, piece, value)]


def _value_column(job: ReadJob, piece: Piece) -> str | None:
    """The column of values. None if there is none, or if the rows hold intervals: those stay in long form."""
    settings, names = job.settings, list(piece.schema)
    if settings.value:
        return settings.value
    found = _named(_VALUE, [name for name in names if name not in job.findings.text])
    if settings.kind == "intervals" or not (found or settings.variable) or find_pairs(names):
        return None
    if settings.variable:
        others = [name for name in names if plain(name) not in map(plain, settings.labels)]
        head = {name: as_text(cells) for name, cells in piece.load(others, 100).to_dict().items()}
        counts = {name: numbers.survey(head[name], ()) for name in others}
        readable = {name: max(each["."], each[","]) for name, each in counts.items()}
        if any(numbers.bounds_in(head[name])[0].count() > readable[name] for name in others):
            return None
        found = found or [name for name in others if 2 * readable[name] > counts[name]["filled"]]
        if len(found) != 1:
            hint = f"set source.value to one of {listed(found or others, 10)}"
            raise InputError("source.variable needs one column of values, or one pair of bounds", hint)
    return found[0] if len(found) == 1 else None


def _propose(job: ReadJob, pieces: Sequence[Piece], value: str) -> None:
    """A vague name, such as `tag`, counts only if its labels have values of plainly different sizes."""
    names = list(pieces[0].schema)
    clear, vague = _named(_METRIC, names), _named(_MAYBE_METRIC, names)
    if not (clear or vague) or set(map(plain, job.settings.labels)) & set(map(plain, clear or vague)):
        return
    ends = [each for each in (pieces[0], pieces[-1]) if list(each.schema) == names]
    samples = (each.load([value, *clear, *vague]).gather_every(1 + each.rows // 20_000) for each in ends)
    frame = pl.concat(pl.DataFrame(list(map(as_text, each))) for each in samples)
    frame = frame.with_columns(numbers.to_numbers(frame[value].str.replace(",", ".", literal=True), ".", ()))
    if 10 * frame[value].count() <= frame.height:  # the others may be states, such as on and off
        return
    # Home Assistant's ids, such as sensor.power, each name what is measured.
    ids = [name for name in vague if plain(name) == "entity_id"]
    clear += [name for name in ids if frame[name].str.contains(_DOMAIN).all()]
    if chosen := [name for name in clear if frame[name].str.contains(r"\pL").any()]:
        chosen.sort(key=lambda name: (-frame[name].n_unique(), "field" not in name))
        # Where two groups share a field's name, as cpu.used and disk.used do, both columns are needed.
        is_shared = frame.select(chosen[:2]).n_unique() > frame[chosen[0]].n_unique()
        chosen = chosen[1::-1] if is_shared else chosen[:1]
    else:
        chosen = [name for name in vague if _differ_in_size(frame, name, value)][:1]
    if chosen and frame.select(chosen).n_unique() <= frame.height / 4:
        seen = f'"{value}" seems to hold a value of whatever "{chosen[-1]}" names'
        otherwise = None if chosen[0] in clear else "list that column under source.unit or source.text"
        variable = chosen if len(chosen) > 1 else chosen[0]
        job.propose(seen, "variable", variable, "makes a variable of each", otherwise)


def _differ_in_size(frame: pl.DataFrame, name: str, value: str) -> bool:
    spans = frame.group_by(name).agg(low=pl.col(value).quantile(0.1), high=pl.col(value).quantile(0.9))
    apart = spans.select(pl.max("low") > 2 * pl.min("high")).item()
    return bool(apart) and spans.height <= 30 and not frame[name].str.contains(r"^\D*\d+$").all()


def _widened(job: ReadJob, piece: Piece, value: str) -> Iterator[Piece]:
    frame = piece.whole()
    value = find_column(value, piece.schema, "source.value")
    names = (find_column(name, piece.schema, "source.variable") for name in job.settings.variable_parts)
    parts = [as_text(frame[name]) for name in names]
    joined = pl.concat_str(pl.all().replace("", None), separator="_", ignore_nulls=True)
    labels = pl.DataFrame(parts).select(pl.when(pl.all_horizontal(pl.all().is_not_null())).then(joined))[:, 0]
    taken = RESERVED | {plain(name) for name in piece.schema if name != value}
    spelling: dict[str, str] = {}
    columns = {}
    for label in labels.drop_nulls().unique(maintain_order=True).head(MOST_METRICS + 1):
        if name := tidy_name(label):
            name += " value" * (plain(name) in taken or is_pattern(name))
            columns[label] = spelling.setdefault(plain(name), name)
    job.findings.metrics.update(spelling)
    if len(job.findings.metrics) > MOST_METRICS:
        hint = "if that column names what was measured, and not the measure, list it under source.unit"
        raise InputError(f"source.variable names more than the limit of {MOST_METRICS:,} metrics", hint)
    metric = labels.replace_strict(columns, default=None, return_dtype=pl.String).alias("_item")
    frame = frame.with_columns(metric)
    used = set(map(plain, (*job.settings.labels, *job.findings.text)))
    for unit in _named(_UNIT, [name for name in piece.schema if plain(name) not in used]):
        _note_units(job, frame.select("_item", as_text(frame[unit]).alias("unit")))
    nameless = frame.filter(pl.col("_item").is_null())
    aside = [BadLine(row, str(cell), NO_VARIABLE) for row, cell in nameless.select("_row", value).rows()]
    frame = frame.drop_nulls("_item")
    spread = [pl.when(_item=name).then(pl.col(value)).alias(name) for name in spelling.values()]
    # The column of values stays, for variables that name it.
    kept = [pl.col(name) for name in frame.columns if name != "_item" and plain(name) not in spelling]
    size = max(CELLS_IN_A_PIECE // (len(kept) + len(spread)), 1)
    for start in range(0, max(frame.height, 1), size):
        yield job.rewrite(piece, frame.slice(start, size).select(*kept, *spread), aside)
        piece, aside = replace(piece, bad_lines=()), []  # they go with the first slice only


def _note_units(job: ReadJob, pairs: pl.DataFrame) -> None:
    for name, unit in pairs.drop_nulls().unique(maintain_order=True).rows():
        if (first := job.findings.units.setdefault(plain(name), unit)) != unit:
            apart = "add the column of units to source.variable, to keep them apart"
            hint = f"{apart}; or to source.text, if they are alike"
            raise InputError(f'the metric "{name}" comes in both {first} and {unit}', hint)
