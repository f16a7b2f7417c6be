"""Why a plan does what it does with each stage."""

import json
from typing import Any

from _ivflow.errors import listed
from _ivflow.flows.graph import upstream
from _ivflow.flows.plan import Action, Step
from _ivflow.flows.request import Request
from _ivflow.tasks.store.catalog import Catalog


def reason(step: Step, request: Request, catalog: Catalog) -> str:
    if step.basis is None:
        return "nothing is configured"
    if step.action is Action.LEAVE:
        return (
            f"--only {request.only} runs no other stage"
            if request.only
            else f"it comes after {request.to_stage}"
        )
    if step.stage.every_run:
        return "it runs every time"
    if step.damaged:
        own = step.damaged == step.stage.name
        return "its stored files are damaged" if own else f"the stored files of {step.damaged} are damaged"
    last = catalog.basis(step.stage.name)
    if step.action is Action.REUSE:
        return "up to date" if last in (step.basis, step.recorded_basis) else "stored by an earlier run"
    if step.stored:
        return f"up to date, but {request.forces(step.stage.name)} asks for it"
    if last is None:
        return "it has not run yet"
    if step.stage.reads_sources:
        last["sources"] = _last_sources(step.stage.name, catalog)
    if request.forces(step.stage.name) and not _differences(last, step.basis):
        return f"up to date, but {request.forces(step.stage.name)} asks for it"
    why = "stored units need a new score" if step.asked else "its output is no longer stored"
    why = listed(_differences(last, step.basis), 4) or why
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
