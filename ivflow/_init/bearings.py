"""Recognises compass bearings, on which 359° and 1° are close, and writes variables that know it."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from _ivflow.tasks.records.columns import words

_NAME = re.compile(
    r"\b((wind|wave|swell|gust|current)?dir(ection)?|wdir|wd|mwd|drct|bearing|heading|hdg|azimuth|course|cog"
    r"|compass|yaw|wind deg(rees)?|\w*richtung)\d*\b"
)
_OTHER_QUANTITY = re.compile(r"\b(temp\w*|speed|rate|vib\w*|std\w*|sd|sigma|err\w*|count|size|hours|load)\b")
_ARC = 41  # degrees around a cut
_RARE = 0.002  # the share of records that may lie in that arc


@dataclass(frozen=True)
class Bearing:
    cut: int | None
    """A direction that the records avoid, on the source's scale. None if they go all round."""
    upwards: bool = False
    """Whether values up to the cut gain 360. If not, those above it lose 360."""

    def variables(self, name: str, column: str) -> dict[str, str]:
        """`column` is `name` as SQL."""
        if self.cut is None:
            return {f"{name}_east": f"sin(radians({column}))", f"{name}_north": f"cos(radians({column}))"}
        side, sign = ("<=", "+") if self.upwards else (">", "-")
        return {name: f"{column} {sign} 360 * ({column} {side} {self.cut})::int"}

    def remark(self, name: str) -> str:
        if self.cut is None:
            how = f"that goes all round; so it becomes {name}_east and {name}_north, each from -1 to 1"
        else:
            start = self.cut if self.upwards else self.cut - 360
            how = f"that is rarely near {self.cut}°; so it is measured from {start}° to {start + 360}°"
        return f"{name} is a compass bearing {how}"


def as_bearing(values: pl.Series) -> Bearing | None:
    """None unless both the name and the values fit, and the values come near both ends of their scale."""
    name = " ".join(words(values.name))
    if not _NAME.search(name) or _OTHER_QUANTITY.search(name):
        return None
    degrees = values.cast(pl.Float64).to_numpy()
    degrees = degrees[np.isfinite(degrees)]
    if not degrees.size or np.ptp(degrees) < 360 - 2 * _ARC:
        return None
    end = 360 if degrees.min() >= 0 else 180
    if degrees.min() < end - 360 or degrees.max() > end:
        return None
    counts = np.bincount(np.round(degrees).astype(int) % 360, minlength=360)
    cuts = np.arange(end - 360, end, 5)
    apart = np.abs((cuts[:, None] - np.arange(360) + 180) % 360 - 180)
    near = (apart <= _ARC // 2) @ counts
    # Of the emptiest arcs, take the one that is farthest from the records.
    best = np.lexsort((-(apart @ counts), near))[0]
    if near[best] > _RARE * len(degrees):
        return Bearing(None)
    if near[0] == near[best]:  # the source's own cut is as good
        return None
    # Directions around north read best as -10 to 10, and others as they are on a compass.
    return Bearing(int(cuts[best]), upwards=bool(end == 180 or np.mean(degrees > cuts[best]) > 0.9))
