"""A fitted baseline as tables, and back, so that later runs can be pinned to it."""

import numpy as np
import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import BaselineNotes, SizeNotes
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.results import Results
from ivcore._baseline.calendar import SEASONS, SLOTS
from ivcore._baseline.fitted import FittedBaseline
from ivcore._baseline.profile import Profile
from ivcore._baseline.shape import SizeEffect

_PAIRS, _PARTS = ("level", "scale", "spread"), ("center", "range")


def store_baseline(draft: Draft, baseline: FittedBaseline) -> dict[str, SizeNotes]:
    """Returns what is too small for a table: each variable's effect of size."""
    whose, sizes = pl.Series(baseline.entities, dtype=pl.String), {}
    profiles, seasons = [], [polars_schema("seasons").to_frame()]
    for (name, profile), log_size in zip(baseline.profiles.items(), baseline.log_size, strict=True):
        columns = {
            f"{part}_{pair}": getattr(profile, pair)[k] for pair in _PAIRS for k, part in enumerate(_PARTS)
        }
        own = {"whose": whose, "variable": name, "knee": profile.knee, "log_size": log_size}
        profiles.append(pl.DataFrame(own | columns, nan_to_null=True))
        for season, (keys, lifts) in profile.seasons.items():
            slots = {
                "whose": whose.gather(keys // SLOTS),
                "variable": name,
                "season": season,
                "slot": keys % SLOTS,
            }
            seasons.append(pl.DataFrame(slots | dict(zip(_PARTS, lifts, strict=True))))
        size = profile.size
        sizes[name] = SizeNotes(shift=size.shift.tolist(), slope=size.slope.tolist(), limits=size.limits)
    draft.write("profiles", pl.concat(profiles))
    draft.write("seasons", pl.concat(seasons))
    return sizes


def load_baseline(results: Results, notes: BaselineNotes) -> FittedBaseline:
    """With its variables in the order of `results`."""
    profiles = results.table("profiles").sort("whose").partition_by("variable", as_dict=True)
    whose = next(iter(profiles.values()))["whose"]
    key = pl.col("whose").cast(pl.Enum(whose)).to_physical().cast(pl.Int64) * SLOTS + pl.col("slot")
    seasons = (
        results.table("seasons")
        .with_columns(key=key)
        .sort("key")
        .partition_by("variable", "season", as_dict=True)
    )

    def profile(name: str) -> Profile:
        own, size = profiles[name,], notes.sizes[name]
        level, scale, spread = (
            own.select(f"{part}_{pair}" for part in _PARTS).to_numpy().T for pair in _PAIRS
        )
        lifts = {
            season: (rows["key"].to_numpy(), rows.select(_PARTS).to_numpy().T)
            for season in SEASONS
            if (rows := seasons.get((name, season))) is not None
        }
        effect = SizeEffect(np.array(size.shift), np.array(size.slope), size.limits)
        return Profile(own["knee"].to_numpy(), level, scale, spread, effect, lifts)

    log_size = np.array([profiles[name,]["log_size"].to_numpy() for name in results.variables])
    by_variable = {name: profile(name) for name in results.variables}
    return FittedBaseline(whose.to_list(), notes.step, by_variable, log_size)
