"""Replays past runs, each on only the records that it would have had. Nothing is stored or sent."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.flows.computing import compute
from _ivflow.flows.graph import upstream
from _ivflow.flows.plan import Action, Step, make_plan
from _ivflow.flows.request import Request
from _ivflow.schemas.notes import MonitorNotes, SourceNotes
from _ivflow.tasks.context import RunInfo
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import scan, write_parquet
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.stages.aggregate.completeness import coverage
from _ivflow.tasks.store.alert_history import AlertHistory, Incident
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.results import Results
from _ivflow.tasks.store.session import open_catalog
from _ivflow.tasks.store.units import bucket_of

_MOST_NIGHTS = 2_000
_DEFAULT_NIGHTS = 30


@dataclass(frozen=True)
class Night:
    """One replayed run."""

    time: datetime
    """The run sees the buckets that ended by then."""
    alerts: list[Alert] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    """Those that have had an alert so far."""
    error: str | None = None


def backtest(
    request: Request,
    start: datetime | None,
    step: str,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Iterator[Night]:
    """Without a `start`, the last 30 steps, but no more than the second half of the history."""
    settings = request.settings()
    if not settings.watches_time:
        raise InputError("backtest needs source.time and [alerts]", "add them, or try --set alerts={}")
    with (
        Sources() as sources,
        TemporaryDirectory(prefix="ivflow-") as scratch,
        open_catalog(settings.database_path, settings.store.wait) as stored,
        Engine(settings.execution, lambda what, done, total: None) as engine,
    ):
        # Outputs go to a temporary folder. The database is only read, for pins and settled buckets.
        catalog = Catalog(stored.connection, Folder(Path(scratch)))
        catalog.folder.prepare()
        files = sources.find(settings)
        first, *steps = make_plan(request, settings, files, catalog)
        whole = compute(_renamed(first, "whole"), settings, files, {}, catalog, engine, [], None)
        steps = [
            each
            for each in steps
            if each.action is not Action.SKIP and each.stage.name in (*upstream("monitor"), "monitor")
        ]
        covered = coverage(catalog.read(whole, "times"), settings.source, settings.source.now())
        buckets = covered.spans.filter(~pl.col("wild"), pl.col("bucket") <= covered.newest)["bucket"]
        times = _run_times(buckets, settings, start, step)
        history = AlertHistory()
        for number, time in enumerate(times, 1):
            progress(number, len(times))
            outputs = {"ingest": _ingested_by(time, whole, settings, catalog)}
            run_info = RunInfo(number, time, True, history)
            try:
                for each in steps:
                    outputs[each.stage.name] = compute(
                        _renamed(each, "night"), settings, files, outputs, catalog, engine, [], run_info
                    )
            except InputError as error:  # such as too few units so far
                yield Night(time, error=error.message)
                continue
            results = Results(catalog, outputs)
            told = results.table("incidents").drop_nulls("told_through").to_dicts()
            history = AlertHistory(outputs["monitor"].noted(MonitorNotes), [Incident(**row) for row in told])
            yield Night(time, [Alert(**row) for row in results.table("raised").to_dicts()], history.incidents)


def _renamed(step: Step, prefix: str) -> Step:
    """The step under a fingerprint that no stored output has, and that the next night will use again."""
    base = step.base and replace(step.base, rereads=True)  # the store stands in for records that are gone
    return Step(step.stage, Action.RUN, f"{prefix}-{step.stage.name}", step.basis, base=base)


def _run_times(buckets: pl.Series, settings: Settings, start: datetime | None, step: str) -> list[datetime]:
    buckets = buckets.unique().sort()
    end = buckets.dt.offset_by(settings.source.every)[-1]
    if start is None:
        earlier = pl.Series([end]).dt.truncate(step)
        for _ in range(_DEFAULT_NIGHTS - 1):
            earlier = earlier.dt.offset_by(f"-{step}")
        start = max(earlier[0], buckets.dt.truncate(step)[len(buckets) // 2])
    if not buckets[0] < start <= end:
        raise InputError(f"--from {start} is outside the records, which run from {buckets[0]} to {end}")
    if (end - start) / (pl.Series([start]).dt.offset_by(step)[0] - start) > _MOST_NIGHTS:
        raise InputError(
            f"that would be more than {_MOST_NIGHTS:,} runs", "take a longer --step or a later --from"
        )
    times: list[datetime] = pl.datetime_range(start, end, step, eager=True).to_list()
    return times if times[-1] == end else [*times, end]


def _ingested_by(time: datetime, whole: Output, settings: Settings, catalog: Catalog) -> Output:
    """What ingest would have stored at that time."""
    draft, source = Draft(catalog.folder.scratch()), whole.noted(SourceNotes)
    for table, bucket in (("records", bucket_of(pl.col("_unit"), source)), ("times", pl.col("bucket"))):
        for number, part in enumerate(catalog.folder.parts(whole.fingerprint, table)):
            rows = scan(part).collect()
            key = rows.select(bucket.meta.root_names()[0]).unique()
            ended = key.filter(bucket.dt.offset_by(settings.source.every) <= time).to_series()
            write_parquet(rows.filter(pl.col(ended.name).is_in(ended.implode())), draft.path(table, number))
    counts = draft.row_counts()
    output = whole.model_copy(
        update={"fingerprint": "night-ingest", "tables": counts, "rows_out": counts["records"]}
    )
    catalog.folder.commit(draft.folder, output)
    return output
