"""The stages, declared once. The plan, the flow, the command line and the docs' picture follow from them.

`ivflow --help` imports this module, so it loads no library until a stage's keys are asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from _ivflow.method import MONITORING_METHOD

if TYPE_CHECKING:
    from _ivflow.config.settings import Settings

Keys = dict[str, Any]

_METHOD: Keys = {"the monitoring method": MONITORING_METHOD}


@dataclass(frozen=True)
class Stage:
    name: str
    """Also names its module in `tasks/stages`, whose `run` is imported only if the stage has to run."""
    reads: tuple[str, ...]
    """Its parents. It may use their outputs, and those of every stage upstream of them."""
    keys: Callable[[Settings], Keys | None]
    """The config keys that its output depends on, with their values; None if the config turns it off."""
    tables: tuple[str, ...]
    """The tables that it may write."""
    version: int
    """Raise this when the same settings and inputs would give another output."""
    rows: str = "unit"
    """What its `rows_out` counts."""
    learns: bool = False
    """Whether its output is part of the model that `fit.from_run` pins."""
    every_run: bool = False
    """Whether it is never reused, as its output depends on the clock and on earlier runs."""

    @property
    def reads_sources(self) -> bool:
        """A stage without parents starts from the user's data."""
        return not self.reads


STAGES: list[Stage] = []
"""A plan takes them in this order, so each must be declared after those that it reads."""


def _stage(**fields: Any) -> Callable[[Callable[[Settings], Keys | None]], None]:
    """Declares a `Stage`. The decorated function gives it its name, and becomes its `keys`."""
    return lambda keys: STAGES.append(Stage(keys.__name__, keys=keys, **fields))


def _section(settings: Settings, name: str, *leave_out: str) -> Keys:
    """Keys at their default are left out, so that adding a key to ivflow changes no fingerprint."""
    values: Mapping[str, Any] = getattr(settings, name).model_dump(mode="json", exclude_defaults=True)
    return {f"{name}.{key}": value for key, value in values.items() if key not in leave_out}


def holiday_keys(settings: Settings, entries: list[str]) -> Keys:
    """What decides which days these entries of `baseline.holidays` stand for."""
    from hashlib import sha256
    from importlib.metadata import version

    keys = {}
    for entry in entries:
        if (content := settings.holiday_file(entry)) is None:
            keys["the version of the package holidays"] = version("holidays")
        else:
            keys[f"the content of {entry}"] = sha256(content).hexdigest()[:16]
    return keys


@_stage(
    reads=(), tables=("records", "dropped", "rejects", "sources", "times", "parts"), version=3, rows="record"
)
def ingest(settings: Settings) -> Keys:
    # Four keys only locate the data, whose names and content are hashed instead. The others change no record.
    return _section(settings, "source", "paths", "database", "query", "password_env", "delay", "lookback")


@_stage(reads=("ingest",), tables=("records", "dropped", "times"), version=2, rows="record")
def dedupe(settings: Settings) -> Keys | None:
    from _ivflow.config.settings import Dedupe

    return None if settings.dedupe == Dedupe() else _section(settings, "dedupe")


@_stage(reads=("dedupe",), tables=("records", "dropped", "assignments", "times"), version=2, rows="record")
def assign(settings: Settings) -> Keys | None:
    if settings.assign is None:
        return None
    return _section(settings, "assign") | ({"seed": settings.seed} if settings.assign.model == "mcd" else {})


@_stage(
    reads=("assign",),
    tables=(
        *("units", "intervals", "variables", "latent_counts", "profiles"),
        *("renewed", "removed", "scopes", "held", "dropped"),
    ),
    version=3,
)
def aggregate(settings: Settings) -> Keys:
    from _ivflow.tasks.records.syntax import parse

    variables: Keys = {
        f"variables.{name}": parse(name, text).sql for name, text in settings.variables.items()
    }
    if settings.watches_time or isinstance(settings.source.delay, dict):
        variables["source.delay"] = settings.source.delay
    if settings.given:
        variables["baseline.given"] = settings.given
    if settings.quality:
        variables["quality.ignore"] = settings.quality.ignore
    if settings.judges_columns:
        variables["the columns' measures"] = "judged"
    if settings.baseline and settings.source.time:
        variables["baseline.history"] = settings.baseline.history
    return _section(settings, "aggregate") | variables | {"the order of variables": list(settings.variables)}


@_stage(reads=("aggregate",), tables=("latent", "latent_cross"), version=1, learns=True)
def latent(settings: Settings) -> Keys:
    is_unused = settings.baseline and settings.fit.shrinkage  # which leaves out some warnings
    return _section(settings, "latent") | ({"unused by the model": True} if is_unused else {})


@_stage(
    reads=("aggregate",),
    tables=("baseline", "baseline_arrays", "measures"),
    version=MONITORING_METHOD,
    learns=True,
)
def baseline(settings: Settings) -> Keys | None:
    if settings.baseline is None:
        return None
    return _section(settings, "baseline") | holiday_keys(settings, settings.baseline.holidays)


@_stage(
    reads=("latent", "baseline"),
    tables=("distances", "barycenter", "covariance", "model_arrays"),
    version=1,
    learns=True,
)
def fit(settings: Settings) -> Keys:
    method = _METHOD if settings.fit.shrinkage else {}
    return _section(settings, "fit", "from_run") | {"seed": settings.seed} | method


@_stage(reads=("fit",), tables=("cutoffs", "verdicts", "scored"), version=1, learns=True)
def detect(settings: Settings) -> Keys:
    return _section(settings, "detect") | (_METHOD if settings.detect.rule == "alert" else {})


@_stage(reads=("detect",), tables=("shapley", "cells", "explanations", "precisions", "neighbours"), version=1)
def explain(settings: Settings) -> Keys:
    return _section(settings, "explain")


@_stage(reads=("detect",), tables=("stability",), version=1)
def stability(settings: Settings) -> Keys | None:
    """A pinned model is not fitted to today's units, so there is nothing to refit."""
    has_refits = settings.stability.refits != 0 and not settings.fit.from_run
    return _section(settings, "stability") if has_refits else None


@_stage(reads=("explain",), tables=("segments", "segment_summaries"), version=1)
def segments(settings: Settings) -> Keys | None:
    return _section(settings, "segments") | {"seed": settings.seed} if settings.segments else None


@_stage(reads=("segments",), tables=("incidents", "raised"), version=1, rows="open incident", every_run=True)
def monitor(settings: Settings) -> Keys | None:
    return _section(settings, "alerts") if settings.alerts else None


NAMES = [stage.name for stage in STAGES]


def upstream(name: str) -> list[str]:
    """The stages that this one reads, directly or not, in the order of `STAGES`."""
    found = {name}
    for stage in reversed(STAGES):
        if stage.name in found:
            found.update(stage.reads)
    return [stage.name for stage in STAGES if stage.name in found - {name}]


def downstream(name: str) -> list[str]:
    """The stages that read this one, directly or not, in the order of `STAGES`."""
    return [stage.name for stage in STAGES if name in upstream(stage.name)]
