"""A point for each unit, at the height of its distance."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import altair as alt
import numpy as np
from numpy.typing import ArrayLike

from ivcore._cutoffs.detection import Detection
from ivcore._support.arrays import Floats, Ints, as_floats
from ivcore._support.errors import DataError
from ivcore.plots._choice import thinned
from ivcore.plots._frame import Chart, framed, layer, layered, rows_of, tooltip, verdict_channels
from ivcore.plots._placing import Ruler, point_labels
from ivcore.plots._style import MUTED, VERDICT_COLORS, WIDTH
from ivcore.plots._text import DISTANCE, figure

_MOST_POINTS = 2000
_HEIGHT = 300
_DAY = 86_400_000
_TIME = re.compile(
    r"(?:^|\s)(\d{4})(?:-W(\d\d)|-Q([1-4])|-(\d\d)(?:-(\d\d)(?:[ T](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?)(?!\d)"
)
_YEAR = re.compile(r"(?:^|/ )([12]\d{3})(?:$| /)")


@dataclass(frozen=True)
class _Across:
    """The horizontal axis, and where the units that are shown lie on it."""

    values: Floats
    ruler: Ruler
    channel: alt.X
    is_classical: bool = False


def distances(detection: Detection, *, width: int = WIDTH) -> Chart:
    """Every unit's distance, in the order of the data, with both cutoffs.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> detection = IMCD(random_state=0).fit(data).detect(data)
        >>> chart = plots.distances(detection)
    """
    shown, note = thinned(detection, _MOST_POINTS)
    n = len(detection.distance2)
    ruler = Ruler(-n / 50, n + 1 + n / 50)
    title = "Units, in the order of the data"
    channel = ruler.channel(title, width // 100, format=",d", grid=False, tickMinStep=1)
    across = _Across(shown.astype(np.float64) + 1, ruler, alt.X("x:Q", **channel))
    return _scatter(detection, shown, across, "How far each unit is from the typical one", note, width)


def over_time(detection: Detection, times: Sequence[Any] | None = None, *, width: int = WIDTH) -> Chart:
    """Distances of units that are time buckets.

    `times` has a date, time or text for each unit. By default they are read from labels such as "2021-03",
    "2021-03-01 14:00" and "north / 2021-03-01"; a label without one is a `DataError`.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> detection = IMCD(random_state=0).fit(data).detect(data)
        >>> chart = plots.over_time(detection, [f"{1960 + year}-01" for year in range(60)])
    """
    labels = detection.units if times is None else list(times)
    if len(labels) != len(detection.units):
        raise DataError(f"got {len(labels)} times for {len(detection.units)} units")
    shown, note = thinned(detection, _MOST_POINTS)
    moments = np.array([_milliseconds(labels[row]) for row in shown.tolist()])
    span = float(np.ptp(moments)) or _DAY
    ruler = Ruler(moments.min() - span / 50, moments.max() + span / 50)
    ticks = max(width // 100, 3)
    step = span / ticks
    form = "%b %Y" if step > 30 * _DAY else "%-d %b %Y" if step > _DAY else "%-d %b %H:%M"
    axis = alt.Axis(format=form, tickCount=ticks, labelOverlap="greedy", labelFlush=True, grid=False)
    channel = alt.X("x:T", title="Time", axis=axis).scale(type="utc", domain=[ruler.low, ruler.high])
    return _scatter(detection, shown, _Across(moments, ruler, channel), "Distance over time", note, width)


def classical_against_robust(
    detection: Detection, classical_distance2: ArrayLike, *, width: int = WIDTH
) -> Chart:
    """Outliers that pull the classical estimate towards themselves lie well above the diagonal.

    Examples:
        >>> from ivcore import IMCD, Estimate, example_data, plots
        >>> data = example_data()
        >>> detection = IMCD(random_state=0).fit(data).detect(data)
        >>> chart = plots.classical_against_robust(detection, Estimate.of(data).distance2(data))
    """
    classical = as_floats(classical_distance2, "the classical distances")
    if classical.shape != detection.distance2.shape:
        raise DataError(f"got {classical.size} classical distances for {len(detection.units)} units")
    shown, note = thinned(detection, _MOST_POINTS)
    shown = shown[np.isfinite(classical[shown])]
    ruler = Ruler.of_distances(classical[shown], _usual(detection))
    channel = alt.X("x:Q", **ruler.channel("Classical distance (squared)", width // 100))
    across = _Across(classical[shown], ruler, channel, is_classical=True)
    return _scatter(detection, shown, across, "Robust against classical distance", note, width)


def _scatter(detection: Detection, shown: Ints, across: _Across, title: str, note: str, width: int) -> Chart:
    """The finished chart of the units at the rows `shown`. `note` says which units those are."""
    cutoffs = [(verdict, y) for verdict, ys in _cutoffs(detection).items() for y in ys]
    heights = np.array([y for _, y in cutoffs], dtype=float)
    distance2, is_classical = detection.distance2[shown], across.is_classical
    ruler = Ruler.of_distances(np.append(distance2, heights), _usual(detection))
    rows = rows_of(
        unit=[str(detection.units[row]) for row in shown.tolist()],
        verdict=detection.verdict[shown],
        distance2=distance2,
        x=across.ruler.clipped(across.values),
        y=ruler.clipped(distance2),
        **({"classical": across.values} if is_classical else {}),
    )
    numbers = {"distance2": "distance"} | ({"classical": "classical distance"} if is_classical else {})

    margin = 30 if ruler.high < 1e3 and ruler.kind == "linear" else 46
    upwards = f"Robust {DISTANCE.lower()}" if is_classical else DISTANCE
    channel = ruler.channel(upwards, 6, minExtent=margin, maxExtent=margin)
    place: dict[str, Any] = {"x": across.channel, "y": alt.Y("y:Q", **channel)}
    layers = [
        layer([{"verdict": verdict, "y": y}])
        .mark_rule(color=VERDICT_COLORS[verdict], strokeDash=[5, 3] if verdict == "mild" else [], clip=True)
        .encode(y=place["y"])
        for verdict, y in cutoffs
    ]
    if is_classical:
        ends = max(ruler.low, across.ruler.low), min(ruler.high, across.ruler.high)
        steps = np.linspace(*ends, 40) if ends[0] <= 0 else np.geomspace(*ends, 40)
        diagonal = layer(rows_of(x=steps, y=steps)).encode(**place)
        layers.append(diagonal.mark_line(color=MUTED, strokeWidth=1, strokeDash=[1, 3], clip=True))
    small, large = (36, 70) if len(rows) < 300 else (12, 36)
    size = alt.ExprRef(f"datum.verdict == 'regular' ? {small} : {large}")
    points = alt.Chart().mark_point(filled=True, opacity=0.85, size=size)
    layers.append(points.encode(**place, **verdict_channels(), tooltip=tooltip("unit", "verdict", **numbers)))
    named = [i for i in reversed(range(len(rows))) if rows[i]["verdict"] != "regular"]
    xs, ys, lines = across.ruler.share(across.values), ruler.share(distance2), ruler.share(heights).tolist()
    names = point_labels(rows, xs, ys, (width - margin, _HEIGHT), named, lines)
    chart = layered(rows, *layers, names.encode(**place), height=_HEIGHT)
    about = "Above the dotted line, a unit is farther than a fit to all units would say."
    notes = [about * is_classical, _cutoff_note(detection), note, ruler.note or across.ruler.note]
    return framed(chart, title, notes, width)


def _cutoffs(detection: Detection) -> dict[str, list[float]]:
    both = {"mild": detection.mild, "extreme": detection.extreme}
    return {name: sorted(filter(math.isfinite, {float(c.kept), float(c.other)})) for name, c in both.items()}


def _usual(detection: Detection) -> float:
    return max(_cutoffs(detection)["mild"], default=2 * float(np.median(detection.distance2)))


def _cutoff_note(detection: Detection) -> str:
    cutoffs = _cutoffs(detection)
    notes = []
    for line, (name, values) in zip(("Dashed", "Solid"), cutoffs.items(), strict=True):
        heights = " or ".join(map(figure, values))
        notes.append(f"{line} line: {name} above {heights}." if values else f"There is no {name} cutoff.")
    if any(len(values) > 1 for values in cutoffs.values()):
        notes.append("The lower of each pair is for units in the fit.")
    return " ".join(notes)


def _milliseconds(label: object) -> float:
    """Since 1970, for a date, a time, or a label such as "north / 2021-03-01 14:00".

    Times are drawn as written, whatever the viewer's time zone.
    """
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[ms]").item()
    try:
        moment = label if isinstance(label, datetime) else _parsed(str(label))
        return moment.replace(tzinfo=UTC).timestamp() * 1000
    except ValueError:
        hint = "give each unit's time in times="
        raise DataError(f'"{label}" holds no time such as 2021-03-01; {hint}') from None


def _parsed(label: str) -> datetime:
    if not (found := _TIME.search(label)):
        if year_only := _YEAR.search(label):
            return datetime(int(year_only[1]), 1, 1)
        raise ValueError(label)
    year, week, quarter, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
    if week:
        return datetime.fromisocalendar(year, week, 1)
    return datetime(year, 3 * quarter - 2 if quarter else month, day or 1, hour, minute, second)
