"""Fingerprints, and from them what each stage has to do."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any
from uuid import uuid4

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.graph import NAMES, STAGES, WITH_MEANS, Stage, holiday_keys, upstream
from _ivflow.flows.request import Request
from _ivflow.flows.settling import base_of
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.archive import Base
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output


class Action(StrEnum):
    RUN = "run"
    REUSE = "reuse"
    SKIP = "skip"
    """The config turns the stage off."""
    LEAVE = "leave"
    """Out of date, or downstream of a stage that is, and --to or --only keeps it from running."""


@dataclass(frozen=True)
class Step:
    stage: Stage
    action: Action
    fingerprint: str | None = None
    basis: dict[str, Any] | None = None
    """What the fingerprint hashes: the stage's version, its config keys and its inputs."""
    stored: Output | None = None
    """The output that an earlier run made under this fingerprint."""
    earlier: Mapping[str, Output] = field(default_factory=dict)
    """For an incremental stage that can update its last output: that output, and the input it came from."""
    damaged: str | None = None
    """The stage whose stored files are damaged, if that is this one or one upstream."""
    marks: Sequence[journal.Mark] = ()
    """As they were when the plan was made, so that a stage uses those that its fingerprint stands for."""
    base: Base | None = None
    """What the run builds on, if buckets can settle."""

    @property
    def recorded_basis(self) -> dict[str, Any] | None:
        """With one hash in place of the sources, which may be many, and are in the stage's table."""
        if self.basis and "sources" in self.basis:
            return self.basis | {"sources": fingerprint(self.basis["sources"])}
        return self.basis


def pinned_outputs(settings: Settings, catalog: Catalog) -> dict[str, Output]:
    """The outputs that hold the model of `fit.from_run`; none if that is not set."""
    outputs = catalog.model_of(settings.fit.from_run) if settings.fit.from_run else {}
    return {stage.name: outputs[stage.name] for stage in STAGES if stage.learns and stage.name in outputs}


def make_plan(
    request: Request, settings: Settings, sources: Sequence[SourceFile], catalog: Catalog
) -> list[Step]:
    pinned = pinned_outputs(settings, catalog)
    marks = journal.read(catalog.connection, journal.waiting(catalog.folder)).active_marks()
    base = base_of(request, settings, catalog)
    steps: dict[str, Step] = {}
    for stage in STAGES:
        keys = stage.keys(settings)
        if pinned and stage.learns:  # the pinned model takes the place of the stage's own settings
            keys = {} if stage.name in pinned else None
        if keys is None:
            steps[stage.name] = Step(stage, Action.SKIP)
            continue
        if stage.name == "aggregate" and "baseline" in pinned:  # even if the config has no [baseline]
            keys |= WITH_MEANS
        if stage.name == "baseline" and "baseline" in pinned:  # its list of holidays may have grown since
            keys |= holiday_keys(settings, pinned["baseline"].noted(BaselineNotes).holidays)
        if stage.name == "baseline" and not pinned:
            keys |= {f"the mark on {each.incident_id}": str(each) for each in marks if each.kind == "outlier"}
        if stage.reads_sources and base:
            keys |= {"times by entity": True}
        inputs = {name: steps[name].fingerprint for name in upstream(stage.name) if steps[name].fingerprint}
        basis = {"stage": stage.name, "version": stage.version, "keys": keys, "inputs": inputs}
        if stage.reads_sources:
            basis["sources"] = {source.name: source.sha256 for source in sources}
        if stage.every_run:
            basis["once"] = uuid4().hex
        if stage.name in pinned:
            basis["pinned"] = pinned[stage.name].fingerprint
        damaged = next(filter(None, (steps[name].damaged for name in inputs)), None)
        if stage.incremental and base:
            basis = _on_base(basis, base, catalog, may_reuse=not (damaged or request.forces(stage.name)))
        stored = catalog.output(fingerprint(basis))
        if stored and _awaits_archive(stored, base) and all(map(request.allows, NAMES)):
            stored = None
        if not stored and catalog.folder.is_damaged(fingerprint(basis)):
            damaged = stage.name
        if _follows_left(stage, steps.values()):
            action = Action.LEAVE
        elif stored and not damaged and not request.forces(stage.name):
            action = Action.REUSE
        else:
            action = Action.RUN if request.allows(stage.name) else Action.LEAVE
        if action is Action.LEAVE and request.only and stage.name in upstream(request.only):
            raise InputError(
                f"--only {request.only} needs {stage.name}, which is out of date",
                f"use --to {request.only} to run the stages before it too",
            )
        builds_on = (
            stage.incremental and action is Action.RUN and not request.forces(stage.name) and not damaged
        )
        earlier = _earlier(basis, catalog) if builds_on and not base else {}
        steps[stage.name] = Step(
            stage, action, fingerprint(basis), basis, stored, earlier, damaged, marks, base
        )
    return list(steps.values())


def _awaits_archive(output: Output, base: Base | None) -> bool:
    """Whether it came with old units, which were lost because its run did not succeed."""
    return bool(base and output.notes.get("with_old_units") and output != base.run.outputs.get(output.stage))


def _on_base(basis: dict[str, Any], base: Base, catalog: Catalog, *, may_reuse: bool) -> dict[str, Any]:
    """With settled buckets, an output also depends on the one before it, and must never replace that one."""
    last, own = base.run.outputs.get("aggregate"), {"recipe": base.recipe}
    query = "SELECT basis FROM _store.stage_runs WHERE run_id = ? AND stage = 'aggregate'"
    if last and may_reuse and catalog.output(last.fingerprint):
        before: dict[str, Any] = json.loads(catalog.scalar(query, base.run.run_id))
        if (basis | own).items() <= before.items():
            return before
    return basis | own | {"base": last and last.fingerprint, "rereads": base.rereads}


def _earlier(basis: dict[str, Any], catalog: Catalog) -> dict[str, Output]:
    """`Step.earlier`. Empty if the settings changed, or if a stage upstream compares all records."""
    last = catalog.last_basis(basis["stage"])
    if (
        not last
        or last | {"inputs": basis["inputs"]} != basis
        or not len(last["inputs"]) == len(basis["inputs"]) == 1
    ):
        return {}
    found = [catalog.output(name) for name in (*last["inputs"].values(), fingerprint(last))]
    return {each.stage: each for each in found if each} if all(found) else {}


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
