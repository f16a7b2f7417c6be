"""The public Python functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from _ivflow import duck
from _ivflow.config.loading import DEFAULT_CONFIG, load_settings
from _ivflow.errors import IvflowError, described
from _ivflow.flows.launch import launch
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.store.reader import open_reader, query_frame

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class RunResult:
    """A finished run.

    Examples:
        In the folder of a project of forty sites, which has been run:

        >>> import ivflow
        >>> result = ivflow.run(direct=True)
        >>> result.status, result.stages["ingest"]
        ('succeeded', 'reused')
    """

    run_id: int
    status: str
    stages: dict[str, str]
    """Each stage's status: `ran`, `reused` or `skipped`."""
    database: Path
    outliers: pl.DataFrame
    """This run's rows of the view `outliers`."""


def run(
    config: str | Path = DEFAULT_CONFIG,
    *,
    frame: Any = None,
    overrides: Sequence[str] = (),
    from_stage: str | None = None,
    to_stage: str | None = None,
    only: str | None = None,
    force: bool = False,
    direct: bool = False,
    alerts: bool = True,
    entities: Sequence[str] = (),
    since: str | None = None,
    until: str | None = None,
) -> RunResult:
    """Run the stages that are out of date, like `ivflow run`. Inside a Prefect flow, this is a subflow.

    `frame`, from polars or pandas, takes the place of the config's source files or query.
    The other keywords are the flags; `overrides` are those of `--set`, such as `"detect.mild=0.8"`,
    `entities` are those of `--entity`, and `alerts=False` is `--no-alerts`.
    Raises `InputError` for a bad config or source, `TransientError` for a fault that may pass, and their
    base `IvflowError` for any other failure.

    Examples:
        In the folder of a project of forty sites, which has been run:

        >>> import ivflow
        >>> result = ivflow.run(overrides=["detect.rule=fdr"], direct=True)
        >>> result.outliers["unit"][0]
        's00'
    """
    stages, narrowed = (from_stage, to_stage, only, force), (tuple(entities), since, until)
    request = Request(Path(config), tuple(overrides), *stages, alerts, *narrowed)
    try:
        settings, done = launch(request, direct=direct, observer=Observer(), frame=frame)
    except IvflowError:
        raise
    except Exception as error:
        raise IvflowError(described(error)) from error
    with open_reader(settings.database_path) as connection:
        query = f"SELECT * EXCLUDE (run_id) FROM history.outliers WHERE run_id = {done.run_id}"
        query += " ORDER BY distance2 DESC, rank"
        outliers = duck.frame(connection, query)
    statuses = {stage.stage: str(stage.status) for stage in done.stages}
    return RunResult(done.run_id, str(done.status), statuses, settings.database_path, outliers)


def sql(query: str, config: str | Path = DEFAULT_CONFIG) -> pl.DataFrame:
    """The result of a read-only query on the config's database.

    Examples:
        In the folder of a project of forty sites, which has been run:

        >>> import ivflow
        >>> ivflow.sql("select count(*) from scores").item()
        40
    """
    return query_frame(load_settings(config).database_path, query)
