"""How a run builds on earlier ones: the model that it pins, and what it reuses, scores again and fetches."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from _ivflow.config.schedule import duration
from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.flows.graph import STAGES, upstream
from _ivflow.flows.request import Request
from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import BaselineNotes, DetectNotes, Scan
from _ivflow.schemas.tables import JUDGING_STAGES
from _ivflow.tasks.sources.files import SourceFile, Wanted
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.bases import Base, StoredRun, latest_base, times_forgotten
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.journal import Mark
from _ivflow.tasks.store.model import Output

_LOOKBACK = "7d"


def pinned_outputs(settings: Settings, catalog: Catalog) -> dict[str, Output]:
    """The outputs that hold the model of `fit.from_run`; none if the key is not set."""
    if not (run_id := settings.fit.from_run):
        return {}
    outputs = catalog.outputs_of(run_id)
    has_failed = catalog.rows("FROM _store.runs WHERE run_id = ? AND status = 'failed'", run_id)
    if has_failed or "detect" not in outputs:
        hint = "`ivflow runs` lists the runs that are kept"
        raise InputError(f"fit.from_run: run {run_id} has no stored model", hint)
    is_too_old = "baseline" in outputs and outputs["baseline"].noted(BaselineNotes).method == 1
    if is_too_old or (
        needs_refit(outputs, catalog) and outputs["detect"].noted(DetectNotes).method != MONITORING_METHOD
    ):
        raise InputError(
            f"fit.from_run: an earlier release made run {run_id}, whose baseline this one cannot restore",
            "name a newer run",
        )
    return {stage.name: outputs[stage.name] for stage in STAGES if stage.learns and stage.name in outputs}


def needs_refit(outputs: dict[str, Output], catalog: Catalog) -> bool:
    """A baseline and its model grow with the history, so only the latest and the pinned ones are kept."""
    stored = (catalog.output(outputs[each].fingerprint) for each in ("baseline", "fit"))
    return "baseline" in outputs and not all(stored)


def following(
    basis: dict[str, Any],
    last: StoredRun | None,
    asked: Sequence[Selection],
    catalog: Catalog,
    *,
    may_reuse: bool,
) -> dict[str, Any]:
    """For a stage that adds to the store: `last`'s basis if it still holds, or else one that follows it.

    So an output never takes the place of one that the ledger leads to.
    """
    output = last.outputs.get(basis["stage"]) if last else None
    if last and output and may_reuse and catalog.output(output.fingerprint):
        before = catalog.basis(basis["stage"], last.run_id) or {}
        if basis.items() <= before.items():
            return before
    return basis | {"follows": output and output.fingerprint, "asked": list(map(repr, asked))}


def to_rescore(
    request: Request,
    settings: Settings,
    base: Base,
    marks: Sequence[Mark],
    keys: Mapping[str, Any],
    catalog: Catalog,
) -> list[Selection]:
    """The units that need a new judgment although their records are the same. `keys` are the baseline's."""
    if not (last := base.scored):
        return [Selection()]
    now = settings.model_dump(mode="json")
    then = (catalog.basis("baseline", last.run_id) or {}).get("keys", {})
    has_other_holidays = any(key.startswith("the content") and then.get(key) != keys[key] for key in keys)
    # An upgrade or an edit of [variables] may turn [quality] on or off by default, which changes no judgment.
    has_other_columns = now["quality"] != last.config["quality"] and (
        bool(now["variables"]) == bool(last.config["variables"])
        and (last.config["quality"] or settings.variables)
    )
    has_other_settings = any(now[name] != last.config[name] for name in (*JUDGING_STAGES, "seed"))
    if has_other_holidays or has_other_columns or has_other_settings:
        return [Selection()]
    effective = {each.incident_id for each in marks if each.has_effect}  # now or earlier
    changed = [each for each in marks if each.marked_at >= last.started_at and each.incident_id in effective]
    found = [Selection((str(each.entity),), each.started) for each in changed]
    return [*found, request.selection] if request.forces("detect") else found


def find_sources(
    request: Request, settings: Settings, sources: Sources, catalog: Catalog
) -> list[SourceFile]:
    return sources.find(settings, _wanted(request, settings, catalog) if settings.source.query else None)


def _wanted(request: Request, settings: Settings, catalog: Catalog) -> Wanted | None:
    """Which of a database's rows to fetch. None stands for all, as after a change to every interval."""
    source, asked = settings.source, request.selection if request.forces("aggregate") else None
    base = latest_base(catalog)
    if not (base and (newest := base.notes.newest_record)) or (asked and asked.start == datetime.min):
        return None
    before = {name: catalog.basis(name, base.run_id) or {} for name in (*upstream("aggregate"), "aggregate")}
    if (
        any(before[each.name].get("keys") != each.keys(settings) for each in STAGES if each.name in before)
        or any(base.config["source"][key] != getattr(source, key) for key in ("database", "query"))
        or before["aggregate"].get("forgotten", 0) != times_forgotten(catalog)
    ):
        return None
    delay = max([source.delay_of(), *(each.delay for each in base.notes.changing.values())])
    scan = catalog.scalar("FROM _store.scan")
    since = newest - max(duration(source.lookback or _LOOKBACK), delay)
    also = (asked.start, asked.end) if asked else None
    return Wanted(since, Scan.model_validate_json(scan) if scan else None, also=also)
