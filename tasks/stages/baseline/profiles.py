"""A fitted baseline as named arrays, and back, so that later runs can be pinned to it."""

from collections.abc import Mapping
from dataclasses import fields
from datetime import date
from typing import Any

import numpy as np

from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.store.arrays import array_table, arrays_of
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.results import Results
from ivcore._baseline.fitted import FittedBaseline
from ivcore._baseline.profile import Profile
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
    arrays = arrays_of(results.table("baseline_arrays"))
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
        own = stored[str(j)]
        if "limits" not in own:  # a pinned baseline of format 3 knows only whether values can be negative
            parts, k = own["level"].shape
            own["limits"] = np.tile([[0 if own.pop("never_negative") else -np.inf], [np.inf]], k)
            own |= {"middle": np.zeros((0, k)), "slopes": np.zeros((parts, 0, k))}
        profiles[variable] = Profile(**own, size=SizeEffect(**size), tables=tables)
    ordered = {name: profiles[name] for name in results.variables}
    return FittedBaseline(arrays["entities"].tolist(), notes.step, ordered, holidays)
