"""Shapley values of many units: stacked by unit, and spread out by variable."""

from collections.abc import Hashable, Iterable

import altair as alt
import numpy as np

from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats, Ints
from ivcore.plots._choice import chosen_units, evenly, largest, variables_note, weights
from ivcore.plots._frame import (
    SHAPLEY,
    Chart,
    Row,
    framed,
    layer,
    layered,
    legend,
    name_axis,
    name_room,
    tooltip,
)
from ivcore.plots._labels import PLACED
from ivcore.plots._scales import Ruler
from ivcore.plots._style import INK, MUTED, OTHER, WIDTH, variable_colors
from ivcore.plots._text import NUMBER, figure, printable, shortened, text_width

MOST_DOTS = 4000
_MOST_SWARMS = 20
_SWARM_HEIGHT = 46
_SWARM_SPREAD = 26


def shapley_bars(
    explanation: Explanation, units: Iterable[Hashable] | None = None, *, width: int = WIDTH
) -> Chart:
    """A bar for each unit, by default the farthest 15, with negative values stacked to the left.

    Where one bar would dwarf the others, each is drawn as shares of its own distance.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.shapley_bars(explanation)
    """
    shown, note = chosen_units(explanation, units, 15)
    values, distance2 = np.nan_to_num(explanation.values[shown]), explanation.distance2[shown]
    as_shares = bool(distance2.max() > 30 * max(float(np.median(distance2)), 1))
    colors = variable_colors(explanation.variables)
    by_color: dict[str, int] = {}
    for j in largest(weights(values), len(colors)).tolist():
        by_color.setdefault(colors[explanation.variables[j]], j)
    columns = sorted(by_color.values())
    keys = [(printable(explanation.variables[j]), colors[explanation.variables[j]], [j]) for j in columns]
    if others := [j for j in range(len(colors)) if j not in columns]:
        keys.append((f"{len(others)} other{'s' * (len(others) > 1)}", OTHER, others))

    pieces: list[Row] = []
    totals: list[Row] = []
    for row, own, total in zip(shown.tolist(), values, distance2.tolist(), strict=True):
        unit = {
            "unit": str(explanation.units[row]),
            "label": printable(explanation.units[row]),
            "distance2": total,
        }
        divisor = (total or 1) if as_shares else 1
        totals.append({**unit, "x": total / divisor, "text": figure(total)})
        for side in (np.maximum(own, 0), np.minimum(own, 0)):
            start = 0.0
            for name, _, members in keys:
                if value := float(side[members].sum()):
                    pieces.append(
                        {
                            **unit,
                            "variable": name,
                            "value": value,
                            "x": start / divisor,
                            "end": (start + value) / divisor,
                        }
                    )
                    start += value

    labels = [total["label"] for total in totals]
    names, fills = [name for name, _, _ in keys], [fill for _, fill, _ in keys]
    y = alt.Y(
        "label:N",
        title="unit",
        scale=alt.Scale(domain=labels, paddingInner=0.25),
        axis=name_axis(labels, width),
    )
    axis = alt.Axis(format="~%" if as_shares else NUMBER, tickCount=width // 80, labelOverlap="greedy")
    x = alt.X(
        "x:Q", title="Share of the distance" if as_shares else SHAPLEY, axis=axis, scale=alt.Scale(nice=False)
    )
    room = width - min(max(map(text_width, labels)), name_room(width)) - 24
    color = alt.Color("variable:N", scale=alt.Scale(domain=names, range=fills), legend=legend(names, room))
    about = tooltip("unit", distance2="distance")
    chart = layered(
        pieces,
        alt.Chart()
        .mark_bar(stroke="white", strokeWidth=0.5)
        .encode(
            x=x,
            x2="end:Q",
            y=y,
            color=color,
            tooltip=tooltip("unit", "variable", value="adds", distance2="distance"),
        ),
        layer([{"x": 0}]).mark_rule(color=INK).encode(x=x),
        layer(totals)
        .mark_point(shape="diamond", fill="white", stroke=INK, strokeWidth=1.3, size=60, opacity=1)
        .encode(x=x, y=y, tooltip=about),
        layer(totals)
        .mark_text(align="left", dx=8)
        .encode(x=alt.value("width"), y=y, text="text:N", tooltip=about),
        height=alt.Step(24),
    )
    how = "The figure gives" if as_shares else "The diamond and the figure give"
    how += " the distance. Pieces left of zero make a unit less unusual."
    return framed(chart, "What each unit's distance is made of", [note, how], width)


def beeswarm(explanation: Explanation, *, width: int = WIDTH) -> Chart:
    """A dot for each unit's Shapley value, in a row for each variable. The largest in each row is named.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.beeswarm(explanation)
    """
    values = explanation.values
    n, p = values.shape
    peaks = np.nan_to_num(np.fmax.reduce(values, axis=0))
    columns = largest(peaks, _MOST_SWARMS).tolist()
    each = min(MOST_DOTS // len(columns), 1000)
    samples = {j: _sample(values[:, j], each) for j in columns}
    ruler = Ruler.of_signed(np.concatenate([values[rows, j] for j, rows in samples.items()]), 10, pin=True)
    colors, length = variable_colors(explanation.variables), width - name_room(width) - 24
    dots: list[Row] = []
    names: list[Row] = []
    for j, rows in samples.items():
        if not rows.size:
            continue
        column, variable = values[rows, j], printable(explanation.variables[j])
        pixels = ruler.share(column) * length
        offsets = _offsets(pixels)
        places = zip(
            rows.tolist(),
            column.tolist(),
            ruler.clipped(column).round(3).tolist(),
            offsets.tolist(),
            strict=True,
        )
        own = [
            {
                "unit": str(explanation.units[row]),
                "variable": variable,
                "value": value,
                "x": x,
                "offset": offset,
            }
            for row, value, x, offset in places
        ]
        top = int(column.argmax())
        text = shortened(own[top]["unit"], min(length / 2, 150), 10)
        names.append(own[top] | {"text": text} | _name_place(text_width(text, 10), pixels, offsets, length))
        dots += own

    order = [explanation.variables[j] for j in columns]
    domain = list(map(printable, order))
    x = alt.X("x:Q", **ruler.channel(SHAPLEY, width // 90))
    y = alt.Y("variable:N", scale=alt.Scale(domain=domain), axis=name_axis(domain, width))
    color = alt.Color(
        "variable:N", scale=alt.Scale(domain=domain, range=[colors[name] for name in order]), legend=None
    )
    about = tooltip("unit", "variable", value="adds")
    texts = layer(names).mark_text(**PLACED, fontSize=10)
    chart = layered(
        dots,
        layer([{"x": 0}]).mark_rule(color=MUTED).encode(x=x),
        alt.Chart()
        .mark_circle(size=22, opacity=0.8, yOffset=alt.ExprRef("datum.offset"))
        .encode(x=x, y=y, color=color, tooltip=about),
        texts.encode(x=x, y=y, text="text:N", tooltip=about),
        height=alt.Step(_SWARM_HEIGHT),
    )
    note = (
        f"Each row shows up to {each:,} of {n:,} units: the {each // 4} largest values and a"
        " sample of the rest."
        if n > each
        else ""
    )
    return framed(
        chart,
        "Which variables make units unusual",
        ["A dot is a unit.", variables_note(len(columns), p), note, ruler.note],
        width,
    )


def _name_place(room: float, pixels: Floats, offsets: Floats, length: float) -> Row:
    """Beside the last dot if the name fits there, or else above the dots that it spans."""
    if pixels.max() + room < length:
        return {"align": "left", "dx": 6, "dy": 0}
    return {"align": "right", "dx": 3, "dy": float(offsets[pixels >= pixels.max() - room].min()) - 9}


def _sample(column: Floats, most: int) -> Ints:
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) <= most:
        return rows
    return np.union1d(rows[largest(np.abs(column[rows]), most // 4)], evenly(rows, most - most // 4))


def _offsets(pixels: Floats) -> Floats:
    """Dots that share a spot go above and below it in turn, closer together where there are many."""
    spots = np.floor(pixels / 4)
    offsets = np.zeros(len(pixels))
    for spot in np.unique(spots):
        members = np.flatnonzero(spots == spot)
        turn = np.arange(len(members))
        offsets[members] = (turn + 1) // 2 * (-1.0) ** turn * min(3.5, _SWARM_SPREAD / len(members))
    return offsets.round(1)
