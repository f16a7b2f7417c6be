"""Altair charts of detections and explanations. `import ivcore` does not load this package.

Every function takes `width`, the whole picture's width in pixels. A mark that stands for a unit has the
unit's label, as text, in the field `unit`.
"""

from ivcore.plots.contributions import beeswarm, shapley_bars
from ivcore.plots.densities import latent_densities
from ivcore.plots.files import save
from ivcore.plots.intervals import rectangles
from ivcore.plots.matrices import correlations, heat_map
from ivcore.plots.scatter import classical_against_robust, distances, over_time
from ivcore.plots.spokes import radar
from ivcore.plots.unit import across_runs, interactions, parts, unit_intervals

__all__ = [
    "across_runs",
    "beeswarm",
    "classical_against_robust",
    "correlations",
    "distances",
    "heat_map",
    "interactions",
    "latent_densities",
    "over_time",
    "parts",
    "radar",
    "rectangles",
    "save",
    "shapley_bars",
    "unit_intervals",
]
