"""Charts as picture files."""

import os
from pathlib import Path

import altair as alt
import vl_convert


def save(chart: alt.TopLevelMixin, path: str | os.PathLike[str]) -> None:
    """Write a .png (at twice the chart's size), .svg or .pdf file, with no browser and no network."""
    path = Path(path)
    kind = path.suffix.lower()
    if kind not in (".png", ".svg", ".pdf"):
        raise ValueError(f'cannot save a plot as "{path.name}"; end the name with .png, .svg or .pdf')
    spec = chart.to_dict(validate=False)
    if kind == ".svg":
        content = vl_convert.vegalite_to_svg(spec, allowed_base_urls=[]).encode()
    elif kind == ".png":
        content = vl_convert.vegalite_to_png(spec, scale=2, allowed_base_urls=[])
    else:
        content = vl_convert.vegalite_to_pdf(spec, allowed_base_urls=[])
    path.write_bytes(content)
