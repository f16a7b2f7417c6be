"""Radar charts of Shapley values."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import altair as alt
import numpy as np

from ivcore._explanations.shapley import Explanation
from ivcore._support.arrays import Floats
from ivcore.plots._choice import chosen_units, largest, variables_note, weights
from ivcore.plots._frame import PADDING, Chart, Row, framed, layer, layered, tooltip
from ivcore.plots._style import GRID, INK, MUTED, OTHER, WIDTH, variable_colors
from ivcore.plots._text import figure, printable, shortened, text_width, trimmed

_MOST_SPOKES = 12
_GAP = 16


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
    colors = variable_colors(explanation.variables)
    spokes = {name: colors[name] for name in (explanation.variables[j] for j in columns)}
    panels = [
        _panel(
            explanation.units[row],
            float(explanation.distance2[row]),
            explanation.values[row, columns],
            spokes,
            size,
        )
        for row in shown.tolist()
    ]
    how = "The farther out, the more a variable adds to the distance. The dashed ring is zero."
    notes = [note, variables_note(len(columns), len(colors)), how]
    return framed(
        alt.ConcatChart(concat=panels, columns=across, spacing=_GAP),
        "The shape of each unit's distance",
        notes,
        width,
    )


def _panel(
    unit: Hashable, distance2: float, values: Floats, colors: dict[str, str], size: int
) -> alt.LayerChart:
    """Drawn in pixels from the middle, with y upwards."""
    radius = min(size * 0.22, 110)
    high = float(np.nanmax(values, initial=0)) or 1.0
    low = min(float(np.nanmin(values, initial=0)), 0) - high / 5

    def at(angle: float, length: float) -> Row:
        return {"x": round(length * math.sin(angle), 1), "y": round(length * math.cos(angle), 1)}

    def reach(value: float) -> float:
        return radius * ((value - low) / (high - low))

    dots: list[Row] = []
    spokes: list[Row] = []
    names: list[Row] = []
    for k, ((variable, color), value) in enumerate(zip(colors.items(), values.tolist(), strict=True)):
        angle = 2 * math.pi * k / len(colors)
        spokes.append({**at(angle, radius), "middle": 0})
        end = at(angle, radius + 10)
        if upright := abs(end["x"]) < 1:
            end = at(angle, radius + 19)
        elif abs(end["x"]) < radius * 0.4:
            end["x"] = math.copysign(max(abs(end["x"]), 10), end["x"])
        room = size / 2 - abs(end["x"])
        text = _lines(
            trimmed(variable, colors, room, 10), room, two=not upright and abs(end["y"]) < radius * 0.7
        )
        names.append(
            {
                **end,
                "text": text,
                "dy": -5 * text.count("\n"),
                "align": "center" if upright else "left" if end["x"] > 0 else "right",
            }
        )
        if not math.isnan(value):
            dots.append(
                {
                    "unit": str(unit),
                    "variable": printable(variable),
                    "value": value,
                    "color": color,
                    "rank": k,
                    **at(angle, reach(value)),
                }
            )

    half = radius + 26
    place: dict[str, Any] = {
        "x": alt.X("x:Q", axis=None, scale=alt.Scale(domain=[-size / 2, size / 2], nice=False)),
        "y": alt.Y("y:Q", axis=None, scale=alt.Scale(domain=[-half, half], nice=False)),
    }
    middle = layer([{"x": 0, "y": 0}]).encode(**place)
    title = alt.TitleParams(
        shortened(unit, size * 0.85, 12),
        subtitle=f"distance {figure(distance2)}; outer ring {figure(high)}",
        anchor="middle",
        fontSize=12,
        color=INK,
        subtitleColor=MUTED,
        subtitleFontSize=11,
    )
    return layered(
        dots,
        layer(spokes).mark_rule(color=GRID).encode(**place, x2="middle:Q", y2="middle:Q"),
        middle.mark_point(size=(2 * radius) ** 2, color=OTHER, strokeWidth=1),
        middle.mark_point(size=(2 * reach(0)) ** 2, color=MUTED, strokeWidth=1, strokeDash=[3, 2]),
        alt.Chart()
        .mark_line(
            interpolate="linear-closed",
            stroke=INK,
            strokeWidth=1.2,
            fill=MUTED,
            fillOpacity=0.15,
            strokeJoin="round",
        )
        .encode(**place, order="rank:Q", tooltip=tooltip("unit")),
        alt.Chart()
        .mark_circle(size=45, opacity=1)
        .encode(
            **place, color=alt.Color("color:N", scale=None), tooltip=tooltip("unit", "variable", value="adds")
        ),
        layer(names)
        .mark_text(
            align=alt.ExprRef("datum.align"),
            fontSize=10,
            lineBreak="\n",
            lineHeight=10,
            dy=alt.ExprRef("datum.dy"),
        )
        .encode(**place, text="text:N"),
        width=size,
        height=2 * half,
        title=title,
    )


def _lines(variable: str, pixels: float, *, two: bool) -> str:
    name = printable(variable)
    lines = name.split(" ", 1) if two and text_width(name, 10) > pixels else [name]
    return "\n".join(shortened(line, pixels, 10) for line in lines)
