"""Fingerprints, and from them what each stage has to do."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from _ivflow.config.settings import Settings
from _ivflow.flows.graph import STAGES, Stage, ancestors
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output


class Action(StrEnum):
    RUN = "run"
    REUSE = "reuse"
    SKIP = "skip"


@dataclass(frozen=True)
class Step:
    stage: Stage
    action: Action
    fingerprint: str | None = None
    basis: dict[str, Any] | None = None
    stored: Output | None = None


def fingerprint(basis: object) -> str:
    """JSON keeps apart what joined strings would not, such as nothing and the empty string."""
    return hashlib.sha256(json.dumps(basis, sort_keys=True).encode()).hexdigest()[:32]


def make_plan(settings: Settings, sources: Sequence[SourceFile], catalog: Catalog) -> list[Step]:
    steps: dict[str, Step] = {}
    for stage in STAGES:
        if (keys := stage.keys(settings)) is None:
            steps[stage.name] = Step(stage, Action.SKIP)
            continue
        inputs = {name: steps[name].fingerprint for name in ancestors(stage) if steps[name].fingerprint}
        basis = {"stage": stage.name, "version": stage.version, "keys": keys, "inputs": inputs}
        if stage.after is None:
            basis["sources"] = {source.name: source.sha256 for source in sources}
        stored = catalog.output(fingerprint(basis))
        steps[stage.name] = Step(
            stage, Action.REUSE if stored else Action.RUN, fingerprint(basis), basis, stored
        )
    return list(steps.values())
