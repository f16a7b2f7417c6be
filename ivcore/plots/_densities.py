"""Where values lie inside their intervals."""

from collections.abc import Mapping, Sequence

import altair as alt
import numpy as np
from numpy.typing import ArrayLike

from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent, default_variables
from ivcore._support.arrays import Floats, as_floats
from ivcore._support.errors import DataError
from ivcore.families import FAMILIES
from ivcore.plots._frame import Chart, framed, layer, layered, rows_of, tooltip
from ivcore.plots._style import INK, MUTED, OTHER, PADDING, WIDTH, variable_colors
from ivcore.plots._text import printable, shortened, trimmed

_EDGES = np.linspace(-1, 1, 65)
_MOST_PANELS = 24
_GAP = 18


def latent_densities(
    source: IntervalData | Latent | ArrayLike,
    variables: Sequence[str] | None = None,
    *,
    colors: Mapping[str, str] | None = None,
    width: int = WIDTH,
) -> Chart:
    """A panel for each variable's latent density.

    Args:
        source: Data, their `Latent`, or (p, BINS) histograms on [−1, 1]. Of a `Latent` that was given by
            its moments, only the means can be drawn.
        variables: The names, if `source` has none.
        colors: `variable_colors` of the model's variables, if it left some of these out.

    Examples:
        >>> from ivcore import example_data, plots
        >>> chart = plots.latent_densities(example_data())
    """
    if isinstance(source, IntervalData):
        variables = source.variables if variables is None else variables
        source = source.latent
    curves: list[tuple[Floats | None, float | None]]
    if isinstance(source, Latent):
        p = len(source.mean)
        curves = [(_of_family(source, j), float(source.mean[j])) for j in range(min(p, _MOST_PANELS))]
    else:
        counts = np.atleast_2d(as_floats(source, "the histograms"))
        p, curves = len(counts), [_of_histogram(row) for row in counts[:_MOST_PANELS]]
    names = default_variables(p) if variables is None else variables
    if len(names) != p:
        raise DataError(f"got {len(names)} variable names for {p} latent densities")
    colors = colors or variable_colors(names)
    across = min(width // 150, p) or 1
    size = (width - 2 * PADDING - _GAP * (across - 1)) // across - 3
    panels = [
        _panel(name, names, colors.get(name, OTHER), *curve, size)
        for name, curve in zip(names, curves, strict=False)
    ]
    notes = [
        "Height is density, from an interval's lower bound to its upper one. The line is the mean.",
        f"The first {len(panels)} of {p} variables." if len(panels) < p else "",
    ]
    chart = alt.ConcatChart(concat=panels, columns=across, spacing=_GAP)
    return framed(chart, "Where values lie inside their intervals", notes, width)


def _of_family(latent: Latent, j: int) -> Floats | None:
    if latent.distributions:
        family = latent.distributions[j]
    elif latent.families[j] in FAMILIES:
        family = FAMILIES[latent.families[j]](**latent.parameters[j])
    else:
        return None
    if not family.is_complete:
        return None
    levels = np.linspace(1e-9, 1 - 1e-9, 4001)
    return _density(np.interp(_EDGES, family.quantile(levels), levels, left=0, right=1))


def _of_histogram(counts: Floats) -> tuple[Floats | None, float | None]:
    if not (total := counts.sum()):
        return None, None
    edges = np.linspace(-1, 1, len(counts) + 1)
    cumulative = np.append(0, counts.cumsum()) / total
    mean = float(counts @ (edges[1:] + edges[:-1]) / 2 / total)
    return _density(np.interp(_EDGES, edges, cumulative)), mean


def _density(cumulative: Floats) -> Floats:
    return np.diff(cumulative) / np.diff(_EDGES)


def _panel(
    variable: str, among: Sequence[str], color: str, density: Floats | None, mean: float | None, size: int
) -> alt.LayerChart:
    name = printable(variable)
    labels = "['lower', 'centre', 'upper'][datum.value + 1]"
    axis = alt.Axis(values=[-1, 0, 1], labelExpr=labels, labelFlush=True, labelFontSize=10, grid=False)
    x = alt.X("place:Q", title=None, scale=alt.Scale(domain=[-1, 1]), axis=axis)
    line = layer([] if mean is None else [{"variable": name, "place": mean}]).mark_rule(color=INK)
    top = alt.value(16 if density is None else 0)
    line = line.encode(x=x, y=top, y2=alt.value(64), tooltip=tooltip("variable", place="mean"))
    if density is None:
        rows = [{"text": "no values inside" if mean is None else "shape not known"}]
        body = alt.Chart().mark_text(color=MUTED, fontSize=10)
        body = body.encode(text="text:N", x=alt.value(size / 2), y=alt.value(7))
    else:
        heights = np.append(density, density[-1]).round(4).tolist()
        rows = rows_of(variable=[name] * len(heights), place=_EDGES, density=heights)
        y = alt.Y("density:Q", axis=None, stack=None, scale=alt.Scale(domain=[0, max(*heights, 1)]))
        body = alt.Chart().mark_area(color=color, interpolate="step-after", opacity=0.85)
        body = body.encode(x, y, tooltip=tooltip("variable"))
    room = size * 0.9
    label = shortened(trimmed(name, map(printable, among), room), room)
    title = alt.TitleParams(label, anchor="start", fontSize=11)
    return layered(rows, body, line, width=size, height=64, title=title)
