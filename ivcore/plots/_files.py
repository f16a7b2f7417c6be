"""Charts as picture files."""

import os
import re
from pathlib import Path

import altair as alt
import vl_convert

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def save(chart: alt.TopLevelMixin, path: str | os.PathLike[str]) -> None:
    """Write a .png (at twice the chart's size), .svg or .pdf file, with no browser and no network.

    Examples:
        >>> from ivcore import example_data, plots
        >>> plots.save(plots.rectangles(example_data(), "ozone", "dust"), "sites.svg")
    """
    path = Path(path)
    kind = path.suffix.lower()
    if kind not in (".png", ".svg", ".pdf"):
        raise ValueError(f'cannot save a plot as "{path.name}"; end the name with .png, .svg or .pdf')
    svg = vl_convert.vegalite_to_svg(chart.to_dict(validate=False), allowed_base_urls=[])
    svg = _NOT_XML.sub("", svg)  # the marks' descriptions quote labels as they are
    if kind == ".png":
        path.write_bytes(vl_convert.svg_to_png(svg, scale=2))
    else:
        path.write_bytes(vl_convert.svg_to_pdf(svg) if kind == ".pdf" else svg.encode())
