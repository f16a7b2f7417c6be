"""Chooses the units that a unit's segments are compared with."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.store.arrays import arrays_of
from _ivflow.tasks.store.results import SCORED, Results
from ivcore._baseline.calendar import SLOTS, slots

_WANTED, _ENOUGH = 8, 4
_MOST_RECORDS = 1_000_000  # in a unit and its usual ones; beyond that, `_ENOUGH` of them have to do
_SEASONS = ("week", "weekend", "day")  # the finest first


def usual_units(results: Results, units: pl.DataFrame, chosen: pl.Series, seed: int) -> dict[str, list[str]]:
    """For each of the `chosen` units, the best first. There are none if its entity has no other bucket."""
    units = _described(results, units)
    is_timed = units["bucket"].count() > 0
    peers = "entity" if is_timed else "whose"
    own = units.filter(pl.col("unit").is_in(chosen.implode()))
    others = units.filter(SCORED, pl.col(peers).is_in(own[peers].implode()))
    others = others.filter(~pl.col("unit").is_in(results.without_records().implode()))
    if is_timed:
        others = others.drop_nulls("bucket").sort("bucket")
    else:
        others = others[np.random.default_rng(seed).permutation(others.height)]
    groups, seasons = others.partition_by(peers, as_dict=True), _seasons(results) if is_timed else {}
    found = {}
    for row in own.iter_rows(named=True):
        group = groups.get((row[peers],), others.clear()).filter(pl.col("unit") != row["unit"])
        if row["bucket"]:
            time = int(np.datetime64(row["bucket"], "s").astype(np.int64))
            best = group[_nearest(group, time, seasons.get(row["whose"], ()))]
        else:
            best = group.filter("is_regular").head(_WANTED)
        fitting = int((best["n_records"].cum_sum() + row["n_records"] <= _MOST_RECORDS).sum())
        found[row["unit"]] = best["unit"].head(max(fitting, _ENOUGH)).to_list()
    return found


def _described(results: Results, units: pl.DataFrame) -> pl.DataFrame:
    """With `whose` baseline each unit has, and `is_regular`: not flagged, excluded or a holiday."""
    odd = [pl.Series("unit", [], pl.String)]
    if results.has("verdicts"):
        odd.append(
            results.table("verdicts", "unit", "verdict").filter(pl.col("verdict") != "regular")["unit"]
        )
    if results.has("baseline_arrays"):
        about = results.table("baseline", "unit", "whose", "excluded", "holiday")
        about = about.filter(pl.col("unit").ne_missing(pl.col("unit").shift())).unique("unit")
        odd.append(about.filter(pl.col("excluded") | pl.col("holiday").is_not_null())["unit"])
        units = units.join(about.select("unit", "whose"), "unit", "left", maintain_order="left")
    baseline_entity = pl.col("whose").fill_null("") if "whose" in units else pl.lit("")
    return units.with_columns(
        whose=baseline_entity, is_regular=~pl.col("unit").is_in(pl.concat(odd).implode())
    )


def _seasons(results: Results) -> dict[str, Sequence[str]]:
    """For each baseline, the finest season that it has in any variable, and the coarser ones."""
    if not results.has("baseline_arrays") or not results.outputs["baseline"].noted(BaselineNotes).step:
        return {}
    stored = results.table("baseline_arrays").filter(pl.col("name").str.contains("^entities$|/keys/"))
    arrays = arrays_of(stored)
    found: dict[str, Sequence[str]] = {}
    for place, season in reversed(list(enumerate(_SEASONS))):
        for keys in (keys for name, keys in arrays.items() if name.endswith(f"/{season}")):
            found |= dict.fromkeys(arrays["entities"][np.unique(keys // SLOTS)], _SEASONS[place:])
    return found


def _nearest(others: pl.DataFrame, time: int, seasons: Sequence[str]) -> list[int]:
    """Rows of `others`: earlier regular buckets, in the same slot of the finest season that has enough.

    Too few are made up with later regular buckets, and then with the earlier ones that are not regular.
    """
    times, is_regular = others["bucket"].dt.epoch("s").to_numpy(), others["is_regular"].to_numpy()
    order = np.argsort(np.abs(times - time), kind="stable")
    is_earlier, is_regular = times[order] < time, is_regular[order]
    alike = [slots(each, times[order], 0) == slots(each, np.array([time]), 0) for each in seasons]
    for is_alike in (*alike, True):
        earlier, later = (order[is_regular & is_alike & side] for side in (is_earlier, ~is_earlier))
        if len(earlier) >= _ENOUGH:
            return list(earlier[:_WANTED])
        if len(earlier) + len(later) >= _ENOUGH:
            return [*earlier, *later][:_WANTED]
    return [*earlier, *later, *order[~is_regular & is_earlier]][:_ENOUGH]
