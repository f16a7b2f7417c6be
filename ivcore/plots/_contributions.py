"""Shapley values of many units: stacked by unit, spread out by variable, and on spokes."""

import math
from collections.abc import Hashable, Iterable, Sequence

import altair as alt
import numpy as np

from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats, Ints
from ivcore.plots._choice import chosen_units, evenly, largest, variables_note, weights
from ivcore.plots._frame import Chart, Row, framed, layer, layered, legend, name_axis, rows_of, tooltip
from ivcore.plots._placing import PLACED, Ruler
from ivcore.plots._style import GRID, INK, MUTED, OTHER, PADDING, WIDTH, name_room, variable_colors
from ivcore.plots._text import NUMBER, SHAPLEY, figure, printable, shortened, text_width, trimmed

_MOST_DOTS = 4000
_MOST_SWARMS = 20
_SWARM_HEIGHT = 46
_SWARM_SPREAD = 26
_MOST_SPOKES = 12
_GAP = 16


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
    keys = _legend_keys(explanation.variables, values)
    pieces: list[Row] = []
    totals: list[Row] = []
    for row, own, total in zip(shown.tolist(), values, distance2.tolist(), strict=True):
        label = explanation.units[row]
        unit = {"unit": str(label), "label": printable(label), "distance2": total}
        divisor = (total or 1) if as_shares else 1
        totals.append({**unit, "x": total / divisor, "text": figure(total)})
        for side in (np.maximum(own, 0), np.minimum(own, 0)):
            start = 0.0
            for name, _, members in keys:
                if value := float(side[members].sum()):
                    ends = {"x": start / divisor, "end": (start + value) / divisor}
                    pieces.append({**unit, "variable": name, "value": value, **ends})
                    start += value

    labels = [total["label"] for total in totals]
    names, fills, _ = zip(*keys, strict=True)
    y = alt.Y("label:N", title="unit", axis=name_axis(labels, width)).scale(domain=labels, paddingInner=0.25)
    axis = alt.Axis(format="~%" if as_shares else NUMBER, tickCount=width // 80, labelOverlap="greedy")
    x = alt.X("x:Q", title="Share of the distance" if as_shares else SHAPLEY, axis=axis).scale(nice=False)
    room = width - min(max(map(text_width, labels)), name_room(width)) - 24
    color = alt.Color("variable:N", legend=legend(names, room)).scale(domain=list(names), range=list(fills))
    about = tooltip("unit", "variable", value="adds", distance2="distance")
    bars = alt.Chart().encode(x, y, color, x2="end:Q", tooltip=about)
    sums = layer(totals).encode(x, y, tooltip=tooltip("unit", distance2="distance"))
    chart = layered(
        pieces,
        bars.mark_bar(stroke="white", strokeWidth=0.5),
        layer([{"x": 0}]).mark_rule(color=INK).encode(x),
        sums.mark_point(shape="diamond", fill="white", stroke=INK, strokeWidth=1.3, size=60, opacity=1),
        sums.mark_text(align="left", dx=8).encode(x=alt.value("width"), text="text:N"),
        height=alt.Step(24),
    )
    how = "The figure gives" if as_shares else "The diamond and the figure give"
    how += " the distance. Pieces left of zero make a unit less unusual."
    return framed(chart, "What each unit's distance is made of", [note, how], width)


def _legend_keys(variables: Sequence[str], values: Floats) -> list[tuple[str, str, list[int]]]:
    """Name, colour and columns. Of the variables that share a colour, the one that matters most keeps it."""
    colors = variable_colors(variables)
    by_color: dict[str, int] = {}
    for j in largest(weights(values), len(colors)).tolist():
        by_color.setdefault(colors[variables[j]], j)
    keys = [(printable(variables[j]), colors[variables[j]], [j]) for j in sorted(by_color.values())]
    if others := [j for j in range(len(colors)) if j not in by_color.values()]:
        keys.append((f"{len(others)} other{'s' * (len(others) > 1)}", OTHER, others))
    return keys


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
    each = min(_MOST_DOTS // len(columns), 1000)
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
        units, places = [str(explanation.units[row]) for row in rows.tolist()], ruler.clipped(column).round(3)
        own = rows_of(unit=units, variable=[variable] * len(rows), value=column, x=places, offset=offsets)
        top = int(column.argmax())
        text = shortened(own[top]["unit"], min(length / 2, 150), 10)
        names.append(own[top] | {"text": text} | _name_place(text_width(text, 10), pixels, offsets, length))
        dots += own

    order = [explanation.variables[j] for j in columns]
    domain = list(map(printable, order))
    x = alt.X("x:Q", **ruler.channel(SHAPLEY, width // 90))
    y = alt.Y("variable:N", scale=alt.Scale(domain=domain), axis=name_axis(domain, width))
    color = alt.Color("variable:N", legend=None).scale(domain=domain, range=[colors[name] for name in order])
    about = tooltip("unit", "variable", value="adds")
    swarms = alt.Chart().mark_circle(size=22, opacity=0.8, yOffset=alt.ExprRef("datum.offset"))
    chart = layered(
        dots,
        layer([{"x": 0}]).mark_rule(color=MUTED).encode(x),
        swarms.encode(x, y, color, tooltip=about),
        layer(names).mark_text(**PLACED, fontSize=10).encode(x, y, text="text:N", tooltip=about),
        height=alt.Step(_SWARM_HEIGHT),
    )
    sample = f"the {each // 4} largest values and a sample of the rest"
    note = f"Each row shows up to {each:,} of {n:,} units: {sample}." if n > each else ""
    notes = ["A dot is a unit.", variables_note(len(columns), p), note, ruler.note]
    return framed(chart, "Which variables make units unusual", notes, width)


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


def radar(explanation: Explanation, units: Iterable[Hashable] | None = None, *, width: int = WIDTH) -> Chart:
    """A panel for each unit, by default the farthest 4, with a spoke for each variable.

    Examples:
        >>> from ivcore import IMCD, example_data, plots
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> chart = plots.radar(explanation)
    """
    shown, note = chosen_units(explanation, units, 4, most=12)
    columns = np.sort(largest(weights(explanation.values[shown]), _MOST_SPOKES))
    across = max(min(width // 310, len(shown)), 1)
    size = (width - 2 * PADDING - _GAP * (across - 1)) // across - 2
    panels = [_panel(explanation, row, columns, size) for row in shown.tolist()]
    how = "The farther out, the more a variable adds to the distance. The dashed ring is zero."
    notes = [note, variables_note(len(columns), len(explanation.variables)), how]
    chart = alt.ConcatChart(concat=panels, columns=across, spacing=_GAP)
    return framed(chart, "The shape of each unit's distance", notes, width)


def _panel(explanation: Explanation, row: int, columns: Ints, size: int) -> alt.LayerChart:
    """One unit's radar, drawn in pixels from the middle, with y upwards."""
    unit, values = explanation.units[row], explanation.values[row, columns]
    colors, variables = variable_colors(explanation.variables), [explanation.variables[j] for j in columns]
    radius = min(size * 0.22, 110)
    high = float(np.nanmax(values, initial=0)) or 1.0
    low = min(float(np.nanmin(values, initial=0)), 0) - high / 5

    def at(angle: float, length: float) -> Row:
        return {"x": round(length * math.sin(angle), 1), "y": round(length * math.cos(angle), 1)}

    def reach(value: float) -> float:
        return radius * ((value - low) / (high - low))

    dots, spokes, names = [], [], []
    for k, (variable, value) in enumerate(zip(variables, values.tolist(), strict=True)):
        angle = 2 * math.pi * k / len(variables)
        spokes.append({**at(angle, radius), "middle": 0})
        end = at(angle, radius + 10)
        align = "left" if end["x"] > 0 else "right"
        if abs(end["x"]) < 1:
            end, align = at(angle, radius + 19), "center"
        elif abs(end["x"]) < radius * 0.4:
            end["x"] = math.copysign(max(abs(end["x"]), 10), end["x"])
        room, is_at_side = size / 2 - abs(end["x"]), align != "center" and abs(end["y"]) < radius * 0.7
        name = printable(trimmed(variable, variables, room, 10))
        lines = name.split(" ", 1) if is_at_side and text_width(name, 10) > room else [name]
        text = "\n".join(shortened(line, room, 10) for line in lines)
        names.append({**end, "text": text, "dy": -5 * text.count("\n"), "align": align})
        if not math.isnan(value):
            dot = {"unit": str(unit), "variable": printable(variable), "value": value, "rank": k}
            dots.append({**dot, "color": colors[variable], **at(angle, reach(value))})

    half = radius + 26
    x = alt.X("x:Q", axis=None, scale=alt.Scale(domain=[-size / 2, size / 2], nice=False))
    y = alt.Y("y:Q", axis=None, scale=alt.Scale(domain=[-half, half], nice=False))
    middle = layer([{"x": 0, "y": 0}]).encode(x, y)
    outline = alt.Chart().encode(x, y, order="rank:Q", tooltip=tooltip("unit"))
    about = tooltip("unit", "variable", value="adds")
    corners = alt.Chart().encode(x, y, alt.Color("color:N", scale=None), tooltip=about)
    labels = layer(names).encode(x, y, text="text:N")
    subtitle = f"distance {figure(float(explanation.distance2[row]))}; outer ring {figure(high)}"
    title = alt.TitleParams(shortened(unit, size * 0.85, 12), subtitle=subtitle, anchor="middle", fontSize=12)
    stroke: Row = {"stroke": INK, "strokeWidth": 1.2, "strokeJoin": "round"}
    return layered(
        dots,
        layer(spokes).mark_rule(color=GRID).encode(x, y, x2="middle:Q", y2="middle:Q"),
        middle.mark_point(size=(2 * radius) ** 2, color=OTHER, strokeWidth=1),
        middle.mark_point(size=(2 * reach(0)) ** 2, color=MUTED, strokeWidth=1, strokeDash=[3, 2]),
        outline.mark_line(interpolate="linear-closed", fill=MUTED, fillOpacity=0.15, **stroke),
        corners.mark_circle(size=45, opacity=1),
        labels.mark_text(align=PLACED["align"], dy=PLACED["dy"], fontSize=10, lineBreak="\n", lineHeight=10),
        width=size,
        height=2 * half,
        title=title,
    )
