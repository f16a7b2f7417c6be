"""A fitted baseline as named arrays, and back, so that later runs can be pinned to it."""

from collections.abc import Mapping
from dataclasses import fields
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.store.arrays import Arrays, array_table, arrays_of
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.results import Results
from ivcore._baseline.calendar import SLOTS
from ivcore._baseline.fitted import FittedBaseline
from ivcore._baseline.profile import Format2Profile, Profile
from ivcore._baseline.shape import SizeEffect


def store_baseline(draft: Draft, baseline: FittedBaseline) -> None:
    """A profile's arrays are named after its variable's position and their field, as in `0/size/slope`."""
    arrays = {
        "entities": np.array(baseline.entities, object),
        "variables": np.array(list(baseline.profiles), object),
    }
    for j, profile in enumerate(baseline.profiles.values()):
        own = {each.name: getattr(profile, each.name) for each in fields(profile)}
        own |= {f"size/{name}": value for name, value in vars(own.pop("size")).items()}
        for name, (keys, effects) in own.pop("tables").items():
            own |= {f"keys/{name}": keys, f"effects/{name}": effects}
        arrays |= {f"{j}/{name}": np.asarray(value) for name, value in own.items()}
    draft.write("baseline_arrays", array_table(arrays))


def load_baseline(results: Results, notes: BaselineNotes, holidays: Mapping[date, str]) -> FittedBaseline:
    """With its variables in the order of `results`."""
    is_stored = results.has("baseline_arrays")
    arrays = arrays_of(results.table("baseline_arrays")) if is_stored else _format_2_arrays(results, notes)
    kind = Format2Profile if notes.method == 1 else Profile
    stored: dict[str, dict[str, Any]] = {}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        stored.setdefault(group, {})[name] = array if array.ndim else array.item()
    profiles = {}
    for j, variable in enumerate(arrays["variables"]):
        size: dict[str, Any] = stored[f"{j}/size"] | {"limits": tuple(arrays[f"{j}/size/limits"].tolist())}
        tables = {
            name: (keys, stored[f"{j}/effects"][name]) for name, keys in stored.get(f"{j}/keys", {}).items()
        }
        profiles[variable] = kind(**stored[str(j)], size=SizeEffect(**size), tables=tables)
    ordered = {name: profiles[name] for name in results.variables}
    return FittedBaseline(arrays["entities"].tolist(), notes.step, ordered, holidays)


def _format_2_arrays(results: Results, notes: BaselineNotes) -> Arrays:
    """From the tables `profiles` and `seasons`. The fields that format 2 lacked are empty."""
    profiles = results.table("profiles").sort("whose").partition_by("variable", as_dict=True)
    whose = next(iter(profiles.values()))["whose"]
    key = pl.col("whose").cast(pl.Enum(whose)).to_physical().cast(pl.Int64) * SLOTS + pl.col("slot")
    seasons = results.table("seasons").with_columns(key=key).sort("key")
    arrays = {"entities": whose.to_numpy(), "variables": np.array(results.variables, object)}
    for j, variable in enumerate(results.variables):
        rows = profiles[variable,]
        own: Arrays = {
            each.name: np.zeros(0) for each in fields(Profile) if each.name not in ("size", "tables")
        }
        own |= {name: rows[name].to_numpy() for name in ("knee", "log_size")}
        for name in ("level", "scale", "spread"):
            own[name] = rows.select(f"center_{name}", f"range_{name}").to_numpy().T
        own |= {f"size/{name}": np.array(value) for name, value in notes.sizes[variable]}
        for (season,), slots in seasons.filter(variable=variable).group_by("season"):
            own[f"keys/{season}"] = slots["key"].to_numpy()
            own[f"effects/{season}"] = slots.select("center", "range").to_numpy().T
        arrays |= {f"{j}/{name}": value for name, value in own.items()}
    return arrays
