"""Replays past runs, each on only the buckets that had ended by then. Nothing is stored or sent."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import polars as pl

from _ivflow.config.settings import Settings, Stability
from _ivflow.errors import InputError
from _ivflow.flows.computing import compute
from _ivflow.flows.plan import Action, Step, make_plan
from _ivflow.flows.request import Request
from _ivflow.schemas import resource
from _ivflow.tasks.context import RunInfo
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.stages.aggregate.completeness import coverage
from _ivflow.tasks.store import database, views
from _ivflow.tasks.store.alert_history import Incident, read_history
from _ivflow.tasks.store.bases import bucketing_of
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert, utc_now
from _ivflow.tasks.store.model import Output, Run, RunStatus
from _ivflow.tasks.store.publish import add_run
from _ivflow.tasks.store.session import open_catalog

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
    settings = request.settings().model_copy(update={"stability": Stability(refits=0)})
    if not settings.watches_time:
        raise InputError("backtest needs source.time and [alerts]", "add them, or try --set alerts={}")
    with (
        Sources() as sources,
        _copy_of_store(settings) as catalog,
        Engine(settings.execution, lambda what, done, total: None) as engine,
    ):
        assert catalog.connection
        files, outputs = sources.find(settings), dict[str, Output]()

        def carry_out(each: Step, run_info: RunInfo | None = None) -> None:
            output = each.stored
            if each.action is Action.RUN:
                output = compute(each, settings, files, outputs, catalog, engine, [], run_info)
            outputs.update({each.stage.name: output} if output else {})

        carry_out(make_plan(request, settings, files, catalog)[0])
        spans = catalog.read(
            outputs["ingest"], "times", ["entity", "bucket", "first", "last", "records", "kept"]
        )
        covered = coverage(spans.filter(pl.col("kept") > 0), settings.source, settings.source.now())
        buckets = covered.spans.filter(~pl.col("wild"), pl.col("bucket") <= covered.newest)["bucket"]
        times = _run_times(buckets, settings, start, step)
        for number, time in enumerate(times, 1):
            progress(number, len(times))
            steps, earlier = make_plan(request, settings, files, catalog, as_of=time), dict(outputs)
            run_id = catalog.scalar("SELECT coalesce(max(run_id), 0) + 1 FROM _store.runs")
            try:
                for each in steps:
                    carry_out(each, RunInfo(settings.name, run_id, time, True, read_history(catalog)))
            except InputError as error:  # such as too few units so far
                yield Night(time, error=error.message)
                continue
            add_run(catalog.connection, catalog.folder, _night(run_id, settings, steps, outputs))
            zone = ZoneInfo(settings.source.timezone or "UTC")
            raised_at = time.replace(tzinfo=zone).astimezone(UTC).replace(tzinfo=None)
            raised = catalog.read(outputs["monitor"], "raised").to_dicts()
            alerts = [Alert(**row, raised_in=number, raised_at=raised_at) for row in raised]
            yield Night(time, alerts, read_history(catalog).incidents)
            catalog.cache.clear()
            for output in (each for stage, each in earlier.items() if each != outputs[stage]):
                catalog.folder.discard(catalog.folder.outputs / output.fingerprint)


@contextmanager
def _copy_of_store(settings: Settings) -> Iterator[Catalog]:
    """With the pinned model and the buckets whose records are gone, but nothing judged, told or marked."""
    with TemporaryDirectory(prefix="ivflow-") as scratch:
        folder, copy = Folder(Path(scratch)), Path(scratch, "backtest.duckdb")
        folder.prepare()
        with open_catalog(settings.database_path, settings.store.wait) as stored:
            if stored.connection:
                shutil.copyfile(database.path_of(stored.connection), copy)
                shutil.copytree(
                    stored.folder.outputs, folder.outputs, copy_function=_link, dirs_exist_ok=True
                )
        with database.attach(copy, read_only=False) as connection:
            database.migrate(connection)
            views.create_fixed_views(connection)
            connection.execute(resource("backtest.sql"))
            yield Catalog(connection, folder)


def _link(source: str, target: str) -> None:
    """Only Parquet files are large, and only they are never written to."""
    if source.endswith(".parquet"):
        Path(target).symlink_to(source)
    else:
        shutil.copy2(source, target)


def _night(run_id: int, settings: Settings, steps: list[Step], outputs: dict[str, Output]) -> Run:
    return Run(
        run_id=run_id,
        started_at=utc_now(),
        config=settings.model_dump(mode="json"),
        version="",
        stages=[each.result(outputs.get(each.stage.name)) for each in steps],
        base_run=steps[0].base.run.run_id if steps[0].base else None,
        bucketing=bucketing_of(settings.source),
        status=RunStatus.SUCCEEDED,
    )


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
        hint = "take a longer --step or a later --from"
        raise InputError(f"that would be more than {_MOST_NIGHTS:,} runs", hint)
    times: list[datetime] = pl.datetime_range(start, end, step, eager=True).to_list()
    return times if times[-1] == end else [*times, end]
