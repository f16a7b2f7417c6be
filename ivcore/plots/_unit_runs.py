"""One unit's distance from run to run."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import altair as alt
import numpy as np

from ivcore._support.errors import DataError
from ivcore.plots._frame import DISTANCE, Chart, Row, framed, layered, tooltip, verdict_channels
from ivcore.plots._style import MUTED, VERDICT_COLORS, WIDTH
from ivcore.plots._text import NUMBER, printable

MOST_RUNS = 60

Cutoffs = float | Sequence[float | None] | None
"""One cutoff for all runs, or one for each."""


def across_runs(
    run_ids: Sequence[object],
    distance2: Sequence[float | None],
    verdicts: Sequence[str | None],
    mild: Cutoffs = None,
    extreme: Cutoffs = None,
    *,
    unit: Hashable = None,
    width: int = WIDTH,
) -> Chart:
    """One unit's distance in each run, oldest first. It is None in a run that lacks the unit.

    Examples:
        >>> from ivcore import plots
        >>> chart = plots.across_runs([1, 2, 3], [2.1, None, 30.5], ["regular", None, "extreme"], mild=9.3)
    """
    rows = across_runs_rows(run_ids, distance2, verdicts, mild, extreme)
    label = {} if unit is None else {"unit": str(unit)}
    return across_runs_chart([label | row for row in rows], width=width, unit=unit)


def across_runs_rows(
    run_ids: Sequence[object],
    distance2: Sequence[float | None],
    verdicts: Sequence[str | None],
    mild: Cutoffs,
    extreme: Cutoffs,
) -> list[Row]:
    """The last `MOST_RUNS` runs. `y` is the distance, raised from zero so that a log scale can show it."""
    n = len(run_ids)
    cutoffs = [
        np.full(n, each, dtype=float) if np.ndim(np.asarray(each)) == 0 else np.array(each, dtype=float)
        for each in (mild, extreme)
    ]
    if {len(distance2), len(verdicts), *map(len, cutoffs)} != {n}:
        raise DataError(f"give a distance, a verdict and any cutoffs for each of the {n} runs")
    rows = []
    for i in range(max(n - MOST_RUNS, 0), n):
        value = _finite(distance2[i])
        rows.append(
            {
                "run": printable(run_ids[i]),
                "rank": i,
                "of": n,
                "distance2": value,
                "y": None if value is None else max(value, 0.01),
                "verdict": None if verdicts[i] is None else str(verdicts[i]),
                "mild": _finite(cutoffs[0][i]) or None,
                "extreme": _finite(cutoffs[1][i]) or None,
            }
        )
    return rows


def across_runs_chart(rows: Sequence[Row], *, width: int = WIDTH, unit: Hashable = None) -> Chart:
    heights = [row[field] for row in rows for field in ("y", "mild", "extreme") if row[field]]
    is_log = bool(heights) and max(heights) > 100 * max(min(heights), 1)
    longest = max((len(row["run"]) for row in rows), default=0)
    axis = alt.Axis(
        labelAngle=0 if longest < 8 else -90, labelOverlap="greedy", labelLimit=120, labelSeparation=2
    )
    x = alt.X(
        "run:N",
        title="Run",
        sort=alt.EncodingSortField("rank", op="min"),
        scale=alt.Scale(type="band", padding=0),
        axis=axis,
    )
    y: dict[str, Any] = {
        "title": DISTANCE + ", log scale" * is_log,
        "scale": alt.Scale(type="log" if is_log else "linear"),
        "axis": alt.Axis(format=NUMBER, tickCount=5, labelOverlap="greedy"),
    }
    base = alt.Chart().encode(x=x)
    known = base.transform_filter("isValid(datum.y)").encode(y=alt.Y("y:Q", **y))
    cutoffs = [
        base.transform_filter(f"isValid(datum.{name})")
        .mark_rule(
            color=VERDICT_COLORS[name],
            strokeDash=dash,
            xOffset=alt.ExprRef("-bandwidth('x') / 2"),
            x2Offset=alt.ExprRef("bandwidth('x') / 2"),
        )
        .encode(x2="run:N", y=alt.Y(f"{name}:Q", **y))
        for name, dash in (("mild", [5, 3]), ("extreme", [1, 0]))
    ]
    chart = layered(
        rows,
        base.mark_rule(opacity=0),  # keeps a place for the runs that lack the unit
        *cutoffs,
        known.mark_line(color=MUTED, strokeWidth=1),
        known.mark_point(filled=True, size=70, opacity=1).encode(
            **verdict_channels(), tooltip=tooltip("run", "verdict", distance2="distance")
        ),
        height=170,
    )
    notes = [
        "The dashed line is the mild cutoff, the solid red one the extreme."
        if any(row["mild"] or row["extreme"] for row in rows)
        else "",
        f"The last {len(rows)} of {rows[0]['of']:,} runs." if rows and rows[0]["of"] > len(rows) else "",
    ]
    return framed(chart, "Distance from run to run", notes, width, unit)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
