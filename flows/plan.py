"""Fingerprints, and from them what each stage has to do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any
from uuid import uuid4

from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.building import following, to_rescore
from _ivflow.flows.graph import STAGES, Stage, holiday_keys, upstream
from _ivflow.flows.pins import pinned_outputs
from _ivflow.flows.request import Request
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.bases import Base, base_for
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output, StageRun, StageStatus


class Action(StrEnum):
    RUN = "run"
    REUSE = "reuse"
    SKIP = "skip"
    """The config turns the stage off."""
    LEAVE = "leave"
    """Out of date, or downstream of a stage that is, and --to or --only keeps it from running."""


_STATUS = {Action.RUN: StageStatus.RAN, Action.REUSE: StageStatus.REUSED, Action.SKIP: StageStatus.SKIPPED}


@dataclass(frozen=True)
class Step:
    stage: Stage
    action: Action
    fingerprint: str | None = None
    basis: dict[str, Any] | None = None
    """What the fingerprint hashes: the stage's version, its config keys and its inputs."""
    stored: Output | None = None
    """The output that an earlier run made under this fingerprint."""
    damaged: str | None = None
    """The stage whose stored files are damaged, if that is this one or one upstream."""
    marks: Sequence[journal.Mark] = ()
    """As they were when the plan was made, so that a stage uses those that its fingerprint stands for."""
    base: Base | None = None
    """With a time column, what the run builds on."""
    asked: Sequence[Selection] = ()
    """The stored units that `aggregate` must work out again, or that `detect` must score again."""
    has_overrides: bool = False
    as_of: datetime | None = None
    with_older: bool = False
    """Whether it is the stage's second turn, for the units before `baseline.history`."""

    @property
    def recorded_basis(self) -> dict[str, Any] | None:
        """With one hash in place of the sources, which may be many, and are in the stage's table."""
        if self.basis and "sources" in self.basis:
            return self.basis | {"sources": fingerprint(self.basis["sources"])}
        return self.basis

    def result(self, output: Output | None, seconds: float = 0.0) -> StageRun:
        """A stage that had to run and has no output has failed."""
        return StageRun(
            stage=self.stage.name,
            status=StageStatus.FAILED if self.action is Action.RUN and not output else _STATUS[self.action],
            fingerprint=self.fingerprint,
            rows_in=output.rows_in if output else None,
            rows_out=output.rows_out if output else None,
            seconds=seconds,
            basis=self.recorded_basis,
        )


def make_plan(
    request: Request,
    settings: Settings,
    sources: Sequence[SourceFile],
    catalog: Catalog,
    as_of: datetime | None = None,
) -> list[Step]:
    """`as_of` is the time of a run that a backtest replays."""
    pinned, base = pinned_outputs(settings, catalog), base_for(settings.source, catalog)
    entries = journal.read(catalog.connection, journal.waiting(catalog.folder))
    marks = entries.active_marks()
    steps: dict[str, Step] = {}
    for stage in STAGES:
        if (keys := _keys(stage, settings, pinned, marks)) is None:
            steps[stage.name] = Step(stage, Action.SKIP)
            continue
        inputs = {name: steps[name].fingerprint for name in upstream(stage.name) if steps[name].fingerprint}
        basis = {"stage": stage.name, "version": stage.version, "keys": keys, "inputs": inputs}
        if stage.reads_sources:
            basis["sources"] = {source.name: source.sha256 for source in sources}
        if stage.every_run:
            basis["once"] = uuid4().hex
        if stage.name in pinned:
            basis["pinned"] = pinned[stage.name].fingerprint
        damaged = next(filter(None, (steps[name].damaged for name in inputs)), None)
        is_forced, asked = bool(damaged or request.forces(stage.name)), []
        if stage.name == "aggregate" and as_of:
            basis["as of"] = str(as_of)
        if stage.name == "aggregate" and base:
            asked = [request.selection] if request.forces(stage.name) else []
            basis |= {"forgotten": base.forgotten} if base.forgotten else {}
            basis = following(basis, base.run, asked, catalog, may_reuse=not is_forced)
        if stage.name == "detect" and base:
            baseline = {} if pinned else (steps["baseline"].basis or {}).get("keys", {})
            asked = to_rescore(request, settings, base, entries.marks, baseline, catalog)
            last = base.scored.outputs["detect"].tables if base.scored else {}
            has_all = last.get("scored") == last.get("verdicts")
            basis = following(
                basis, base.scored, asked, catalog, may_reuse=not is_forced and (has_all or not asked)
            )
        stored = catalog.output(fingerprint(basis))
        if not stored and catalog.folder.is_damaged(fingerprint(basis)):
            damaged = stage.name
        if _follows_left(stage, steps.values()):
            action = Action.LEAVE
        elif stored and not is_forced:
            action = Action.REUSE
        else:
            action = Action.RUN if request.allows(stage.name) else Action.LEAVE
        if action is Action.LEAVE and request.only and stage.name in upstream(request.only):
            raise InputError(
                f"--only {request.only} needs {stage.name}, which is out of date",
                f"use --to {request.only} to run the stages before it too",
            )
        steps[stage.name] = Step(
            stage,
            action,
            fingerprint(basis),
            basis,
            stored,
            damaged,
            marks,
            base,
            asked,
            bool(request.overrides),
            as_of,
        )
    return list(steps.values())


def _keys(
    stage: Stage, settings: Settings, pinned: dict[str, Output], marks: Sequence[journal.Mark]
) -> dict[str, Any] | None:
    """A pinned model takes the place of the settings of the stages that learn."""
    if not (pinned and stage.learns):
        keys = stage.keys(settings)
        if stage.name == "baseline" and keys is not None:
            keys |= {f"the mark on {each.incident_id}": str(each) for each in marks if each.has_effect}
        return keys
    if stage.name == "baseline" and "baseline" in pinned:  # its list of holidays may have grown since
        return holiday_keys(settings, pinned["baseline"].noted(BaselineNotes).holidays)
    return {} if stage.name in pinned else None


def _follows_left(stage: Stage, steps: Iterable[Step]) -> bool:
    return any(step.action is Action.LEAVE and step.stage.name in upstream(stage.name) for step in steps)


def steps_taken(steps: Sequence[Step]) -> list[Step]:
    """The steps that a run carries out and records.

    A skipped stage downstream of a left one is not among them: the views take a recorded skip to mean that
    the stage passed its input on, and this one has no input.
    """
    return [
        step for step in steps if step.action is not Action.LEAVE and not _follows_left(step.stage, steps)
    ]
