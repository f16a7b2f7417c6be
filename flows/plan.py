"""Fingerprints, and from them what each stage has to do, and why."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from functools import partial
from typing import Any
from uuid import uuid4

from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, listed
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.building import following, pinned_outputs, to_rescore
from _ivflow.flows.graph import STAGES, Stage, holiday_keys, upstream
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
    new_step = partial(Step, marks=marks, base=base, has_overrides=bool(request.overrides), as_of=as_of)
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
            may_reuse = not is_forced and (has_all or not asked)
            basis = following(basis, base.scored, asked, catalog, may_reuse=may_reuse)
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
            hint = f"use --to {request.only} to run the stages before it too"
            raise InputError(f"--only {request.only} needs {stage.name}, which is out of date", hint)
        steps[stage.name] = new_step(stage, action, fingerprint(basis), basis, stored, damaged, asked=asked)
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


def reason(step: Step, request: Request, catalog: Catalog) -> str:
    if step.basis is None:
        return "nothing is configured"
    if step.action is Action.LEAVE and request.only:
        return f"--only {request.only} runs no other stage"
    if step.action is Action.LEAVE:
        return f"it comes after {request.to_stage}"
    if step.stage.every_run:
        return "it runs every time"
    if step.damaged:
        own = step.damaged == step.stage.name
        return "its stored files are damaged" if own else f"the stored files of {step.damaged} are damaged"
    last = catalog.basis(step.stage.name)
    if step.action is Action.REUSE:
        return "up to date" if last in (step.basis, step.recorded_basis) else "stored by an earlier run"
    if last and step.stage.reads_sources:
        last["sources"] = _last_sources(step.stage.name, catalog)
    changes = _differences(last, step.basis) if last else []
    flag = request.forces(step.stage.name)
    if step.stored or (flag and last and not changes):
        return f"up to date, but {flag} asks for it"
    if last is None:
        return "it has not run yet"
    why = "stored units need a new score" if step.asked else "its output is no longer stored"
    why = listed(changes, 4) or why
    if step.stage.name == "aggregate" and step.base and not step.asked:
        return f"{why}; it redoes only the units that this bears on"
    return why


def _last_sources(stage: str, catalog: Catalog) -> dict[str, str]:
    """The hash of each, skipped ones included, when the stage last had an output."""
    last = catalog.rows(
        "SELECT output_id, manifest -> '$.notes.skipped' FROM _store.stage_runs s JOIN _store.outputs"
        " USING (fingerprint) WHERE s.stage = ? AND status IN ('ran', 'reused') ORDER BY run_id DESC LIMIT 1",
        stage,
    )
    found: dict[str, str] = {}
    for output_id, skipped in last:
        found |= catalog.rows(
            "SELECT path, sha256 FROM _store.all_sources WHERE output_id = ? ORDER BY 1", output_id
        )
        found |= {each["name"]: each["sha256"] for each in json.loads(skipped or "[]")}
    return found


def _changed(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [name for name in before | now if before.get(name) != now.get(name)]


def _differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """What differs between two bases of a stage. Inputs are named only if nothing of its own changed."""
    found = []
    old, new = before.get("sources", {}), now.get("sources", {})
    for name in _changed(old, new):
        found.append(f"{name} {'is new' if name not in old else 'is gone' if name not in new else 'changed'}")
    if before.get("pinned") != now.get("pinned"):
        found.append("fit.from_run changed")
    else:
        for key in _changed(before["keys"], now["keys"]):
            if key.startswith("variables.") and (key in before["keys"]) != (key in now["keys"]):
                found.append(f"{key} {'is new' if key in now['keys'] else 'is gone'}")
            elif key.startswith("the mark"):
                found.append(f"{key} is {now['keys'].get(key, 'gone')}")
            elif key.startswith("the order"):
                if not found:  # a new or removed variable changes the order too, and is named already
                    found.append(f"{key} changed")
            else:
                found.append(f"{key}: {_shown(before['keys'], key)} → {_shown(now['keys'], key)}")
    if before.get("forgotten") != now.get("forgotten"):
        found.append("buckets were forgotten")
    if before["version"] != now["version"]:
        found.append("this version of ivflow computes it differently")
    inputs = _changed(before["inputs"], now["inputs"])
    indirect = {name for each in inputs for name in upstream(each)}
    return found or [f"its input from {name} changed" for name in inputs if name not in indirect]


def _shown(keys: dict[str, Any], key: str) -> str:
    return json.dumps(keys[key], ensure_ascii=False) if key in keys else "default"
