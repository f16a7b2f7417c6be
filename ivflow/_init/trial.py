"""Tries a config before it is written, so that `init` leaves none that cannot run."""

import tomllib
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import Any

import polars as pl

from _ivflow.config.source import Source
from _ivflow.config.templates import assignment
from _ivflow.errors import InputError
from _ivflow.flows.launch import dry_run
from _ivflow.flows.request import Request
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.store.units import entity_of

_MOST_RECORDS = 50_000
_MOST_UNITS, _MOST_BUCKETS = 600, 120
# The other keys say how the source becomes records, which it has become already.
_KEYS = {"kind", "unit", "every", "timezone", "delay", "lookback", "date_order", "time_format", "counters"}


def excerpt_of(records: pl.LazyFrame, rows: int, layout: Layout) -> pl.DataFrame | None:
    """The latest buckets of entities from all over the source. None if the whole is hardly larger."""
    if rows <= 2 * _MOST_RECORDS:
        return None
    unit = pl.col("_unit")
    by_entity = records.select(unit.unique()).group_by(entity=entity_of(unit, layout))
    latest = by_entity.agg(unit.sort().tail(_MOST_BUCKETS)).sort("entity")
    entities = latest.collect(engine="streaming")["_unit"]
    units = entities.gather_every(1 + int(entities.list.len().sum()) // _MOST_UNITS).explode()
    own = records.filter(unit.is_in(units.implode()))
    step = 1 + own.select(pl.len()).collect(engine="streaming").item() // _MOST_RECORDS
    some = own.gather_every(step).drop("_unit", "_file", "_row", TIME, strict=False)
    return some.collect(engine="streaming")


def try_out(text: str, config: Path, sources: Sources, excerpt: pl.DataFrame | None) -> None:
    """A config that fails on the `excerpt` may only need more records, so the whole source then decides."""
    if excerpt is not None:
        document = tomllib.loads(text)
        source = document["source"]
        document["source"] = {key: value for key, value in source.items() if key in _KEYS}
        if time := Source.model_validate(source).time_column:
            document["source"]["time"] = time
        with suppress(InputError), Sources(excerpt) as some:
            return _run(document, config, some)
    return _run(tomllib.loads(text), config, sources)


def _run(document: dict[str, Any], config: Path, sources: Sources) -> None:
    """Run as far as the verdicts, on this machine and in a database that is then thrown away."""
    for section in ("report", "schedule"):
        document.pop(section, None)
    document.get("execution", {}).pop("address", None)
    is_pinned = document.get("fit", {}).pop("from_run", None)  # its model is in the real database
    with (
        TemporaryDirectory(prefix="ivflow-") as scratch,
        # Beside the config, since paths start from its folder.
        NamedTemporaryFile(dir=config.parent, prefix=".ivflow-", suffix=".toml") as file,
    ):
        document["database"] = str(Path(scratch, "trial.duckdb"))
        file.write("\n".join(assignment(key, value) for key, value in document.items()).encode())
        file.flush()
        request = Request(Path(file.name), to_stage="aggregate" if is_pinned else "detect")
        try:
            dry_run(request, sources)
        except InputError as error:
            how = "a run would fail like this, so no config was written; init takes --set KEY=VALUE"
            hint = "\n  ".join(filter(None, [error.hint, how]))
            raise InputError(error.message.replace(file.name, str(config)), hint) from None
