"""`ivflow init`: from a look at the data to a config."""

import os
import tomllib
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from _ivflow.config import loading, templates
from _ivflow.errors import InputError, listed
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.matching import matching_files
from ivflow._init import database
from ivflow._init.excerpt import Excerpt
from ivflow._init.fetching import FetchedSources
from ivflow._init.store_name import store_name

_TRIM = [0.001, 0.999]  # ranks are rounded inwards, so at least one record goes at each end
_FEWEST_TO_TRIM = 100  # in smaller units, a fault is often in just the records that trimming would take


def initialise(
    config: Path,
    files: Sequence[str],
    source: dict[str, Any],
    overrides: Sequence[str],
    recipe: str | None,
    *,
    holidays: Sequence[str],
    table: str | None,
    force: bool,
    say: Callable[[str], None],
) -> None:
    """`source` has the [source] keys that flags gave."""
    from ivflow._init.trial import try_out

    if not force and config.exists():
        hint = "replace it with --force, or name another file with --config"
        raise InputError(f"{config} exists already", hint)
    config.parent.mkdir(parents=True, exist_ok=True)
    with FetchedSources() as sources:
        excerpt = None
        document: dict[str, Any] = {"source": _location(files, config, source, table) | source}
        store = store_name(config, document["source"].get("database"))
        if recipe:
            if "database" in document["source"]:
                raise InputError("--recipe reads files, and not a database")
            if source or overrides or holidays:
                raise InputError(
                    "--recipe cannot be combined with --unit, --time, --every, --holidays or --set",
                    "edit the config afterwards",
                )
            text = f"{templates.assignment('database', store)}\n\n" if store else ""
            text += templates.recipe(recipe, document["source"]["paths"])
            matching_files(loading.validate(tomllib.loads(text), config))
        else:
            document |= {"database": store} if store else {}
            for override in overrides:
                loading.apply_override(override, document)
            if "database" in document["source"]:
                # This runs the query. Every later step gets the same rows, and needs no password.
                sources.find(database.reading(document, config, table, say))
            text, excerpt = _inspected(document, config, sources, holidays, say)
        try_out(text, config, sources, excerpt)
    with config.open("w" if force else "x", encoding="utf-8") as file:
        file.write(text)


def _location(
    files: Sequence[str], config: Path, source: dict[str, Any], table: str | None
) -> dict[str, Any]:
    """The key that says where the records are."""
    if not (table or "query" in source or any(map(database.is_database, files))):
        return {"paths": [templates.relative_pattern(file, config) for file in files]}
    if len(files) > 1 or (table and "query" in source):
        raise InputError("init takes one database, with either --table or --query")
    return {"database": database.from_config_folder(files[0], config)}


def _inspected(
    document: dict[str, Any],
    config: Path,
    sources: Sources,
    holidays: Sequence[str],
    say: Callable[[str], None],
) -> tuple[str, Excerpt | None]:
    """The config's text, with what the data suggest added to `document`, and any excerpt to try it on."""
    from ivflow._init.inspection import inspect
    from ivflow._init.writing import config_text, summary

    # What the user has set for later stages, such as an expression, may fail on any one record.
    is_ours = document.keys() <= {"source", "database"}
    declined = {name for name in ("alerts", "segments") if document.get(name) is False}
    for name in declined:
        del document[name]
    # Before the settings are checked, since the rule decides what detect.mild may be.
    given = {name: document.get(name, {}) for name in ("fit", "detect")}
    if all(isinstance(each, dict) for each in given.values()):
        document |= {
            "fit": {"shrinkage": "auto"} | given["fit"],
            "detect": {"rule": "alert"} | given["detect"],
        }
    try:
        found = inspect(document, config, sources)
        for line in summary(found):
            say(line)
    except InputError as error:
        if "source." not in error.hint:
            raise
        how = """give init a setting as in --set source.decimal=, or --set 'source.missing=["ND", -999]'"""
        raise InputError(error.message, f"{error.hint}\n  {how}") from None
    if found.layout.time and "alerts" not in declined:
        document.setdefault("alerts", {})
    if found.layout.time and document["detect"]["rule"] == "alert":  # the monitoring model is the default
        document |= given
        if (
            document.get("baseline") is not False
            and given["fit"].get("shrinkage", "auto")
            and not found.intervals
        ):
            document.setdefault("quality", {})
    elif found.layout.time or not found.intervals:
        document.setdefault("baseline", {})
    if found.causes:
        document.setdefault("baseline", {})["given"] = list(found.causes)
        seen = listed(f"{other} follows {name}" for name, other in found.causes.items())
        say(f"{seen}; so baseline.given, which learns the effect of that cause, and does not judge it")
    if found.summer_time and document.get("baseline") is not False:
        zone = document.setdefault("baseline", {}).setdefault("summer_time", found.summer_time)
        say(
            f"the daily pattern moves by an hour when the clocks change;"
            f' so baseline.summer_time = "{zone}", which allows for that'
        )
    if found.record_id:
        document["source"].setdefault("record_id", found.record_id)
    if found.segment_columns and "segments" not in declined and "segments" not in document:
        document["segments"] = {"columns": found.segment_columns}
        say(f"segments, to say which part of a unit changed: {listed(found.segment_columns, 20)}")
    if found.usual_size >= _FEWEST_TO_TRIM and "trim" not in document.get("aggregate", {}):
        document.setdefault("aggregate", {})["trim"] = _TRIM
        say(
            f"the median unit has {found.usual_size:,.0f} records; so aggregate.trim = {_TRIM},"
            " which keeps the most extreme one in a thousand, and at least one, out of each bound"
        )
    if holidays:
        _add_holidays(document, holidays, config)
    return config_text(document, found), found.excerpt if is_ours else None


def _add_holidays(document: dict[str, Any], given: Sequence[str], config: Path) -> None:
    from _ivflow.tasks.stages.baseline.holidays import holiday_names

    if "time" not in document["source"] or document.setdefault("baseline", {}) is False:
        raise InputError("--holidays needs a baseline", "give --time, and do not set baseline=false")
    # A path on the command line starts from the working folder, and one in the config from its own.
    entries = [
        os.path.relpath(each, config.parent)
        if Path(each).is_file() and not Path(each).is_absolute()
        else each
        for each in given
    ]
    document["baseline"]["holidays"] = entries[0] if len(entries) == 1 else entries
    holiday_names(loading.validate(document, config, "init"), date.today(), date.today())  # checks each entry
