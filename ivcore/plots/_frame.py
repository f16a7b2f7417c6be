"""What every chart is set in: data, title, axes and legends.

Names of units and variables go only into data, scale domains and titles. Vega-Lite pastes `sort` lists and
the titles of fields into expressions, so they never go there.
"""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import altair as alt
import numpy as np

from ivcore.plots._style import FONT, GRID, INK, MUTED, PADDING, VERDICT_COLORS, VERDICT_SHAPES, name_room
from ivcore.plots._text import BOUND, MEASURE, NUMBER, measures_can_go, shortened, text_width, wrapped

Row: TypeAlias = dict[str, Any]
Chart: TypeAlias = alt.LayerChart | alt.ConcatChart

_BOUNDS = ("lower", "upper", "left", "right", "bottom", "top")


def rows_of(**columns: Any) -> list[Row]:
    """Rows of plain values, from a list or an array for each field."""
    lists = (each.tolist() if isinstance(each, np.ndarray) else each for each in columns.values())
    return [dict(zip(columns, values, strict=True)) for values in zip(*lists, strict=True)]


def layered(rows: Sequence[Row], *layers: alt.Chart, **properties: Any) -> alt.LayerChart:
    """Layers that read `rows`, unless they have data of their own."""
    chart = alt.LayerChart(layer=list(layers), **properties)
    chart.data = {"values": list(rows)}  # set afterwards, or Altair would validate every row
    return chart


def layer(rows: Sequence[Row]) -> alt.Chart:
    chart = alt.Chart()
    chart.data = {"values": list(rows)}
    return chart


def framed(chart: Chart, title: str, notes: Iterable[str], width: int, unit: Hashable = None) -> Chart:
    """The finished chart. A single view is fitted to `width`; panels come with their own widths."""
    if width < 240:
        raise ValueError(f"a plot needs a width of at least 240 pixels, got {width}")
    if unit is not None:
        title = f"{shortened(unit, 220)}: {title[0].lower()}{title[1:]}"
    room = width - 2 * PADDING
    chart.title = alt.TitleParams(
        wrapped(title, room / 1.08, 14),
        subtitle=wrapped(" ".join(filter(None, notes)), room, 11),
        anchor="start",
        frame="bounds",
        fontSize=14,
        offset=12,
        subtitleLineHeight=14,
        subtitlePadding=5,
    )
    if isinstance(chart, alt.LayerChart):
        chart.width = width
        chart.autosize = alt.AutoSizeParams(type="fit-x", contains="padding")
    labels = {"labelFontSize": 11, "labelColor": INK}
    guide = labels | {"titleFontSize": 11, "titleColor": MUTED, "titleFontWeight": "normal"}
    chart.padding = PADDING
    chart.background = "white"
    chart.config = {
        "font": FONT,
        "view": {"stroke": None},
        "axis": {**guide, "gridColor": GRID, "domainColor": MUTED, "tickColor": MUTED, "labelSeparation": 6},
        "legend": {**guide, "orient": "bottom", "offset": 10, "columnPadding": 10, "symbolOpacity": 1},
        "title": {"color": INK, "subtitleColor": MUTED, "subtitleFontSize": 11},
        "text": {"fontSize": 11, "color": INK},
    }
    return chart


def name_axis(names: Iterable[str], width: int, **options: Any) -> alt.Axis:
    room = name_room(width)
    labels: dict[str, Any] = {"labelLimit": room, "labelExpr": _cut(names, room), "labelPadding": 5}
    return alt.Axis(title=None, ticks=False, domain=False, **labels, **options)


def legend(names: Sequence[str], room: float) -> alt.Legend:
    """As many columns as fit in `room` pixels."""
    limit = min(max(map(text_width, names), default=0), room / 2 - 22, 150)
    columns = max(int((room + 10) // (limit + 26)), 1)
    return alt.Legend(title=None, columns=columns, labelLimit=limit + 2, labelExpr=_cut(names, limit))


def scale_of(looks: Mapping[str, str]) -> alt.Scale:
    """A scale that gives each name its colour or shape."""
    return alt.Scale(domain=list(looks), range=list(looks.values()))


def verdict_channels() -> dict[str, Any]:
    return {
        "color": alt.Color("verdict:N", title=None, scale=scale_of(VERDICT_COLORS)),
        "shape": alt.Shape("verdict:N", title=None, scale=scale_of(VERDICT_SHAPES)),
    }


def tooltip(*texts: str, **numbers: str) -> list[alt.Tooltip]:
    """Fields shown as they are, and then numeric fields with their titles."""
    return [alt.Tooltip(f"{field}:N") for field in texts] + [
        alt.Tooltip(f"{field}:Q", title=title, format=BOUND if field in _BOUNDS else NUMBER)
        for field, title in numbers.items()
    ]


def _cut(names: Iterable[str], pixels: float) -> str:
    """Long names lose a needless ending in brackets, then their middle, since many differ at the end."""
    label = "datum.label"
    bare = f"replace({label}, regexp({json.dumps(MEASURE)}), '')" if measures_can_go(names) else label
    cut = f"truncate({bare}, {int(pixels / 6.2)}, 'center')"
    return f"length({label}) > {max(int(pixels / 5.4), 16)} ? {cut} : {label}"
