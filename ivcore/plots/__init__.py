"""Altair charts of detections and explanations. `import ivcore` does not load this package.

Every function takes `width`, the whole picture's width in pixels. A mark that stands for a unit has the
unit's label, as text, in the field `unit`.

A plot that leaves something out keeps the farthest units, and says so under its title. The limits are:

| function | at most |
|---|---|
| `distances`, `over_time`, `classical_against_robust` | 2,000 units |
| `shapley_bars` | 100 units; 12 variables and "others" |
| `heat_map`, `correlations` | 100 units, 30 variables |
| `radar`, `parts`, `interactions`, `unit_intervals` | 12 units, 12 variables |
| `beeswarm` | 4,000 dots, 20 variables |
| `across_runs` | 60 runs |
| `rectangles` | 400 units |
| `pairs` | 150 units, 8 variables |
| `latent_densities` | 24 variables |

"Distance" is always the squared distance. Axes turn logarithmic when a few values would squash the rest, and
values over a million times the usual are drawn at the axis's end. Long names are shortened. Tooltips have the
true figure and the full name. In a notebook, Altair's default renderer may fetch its script from the web.
"""

from ivcore.plots._contributions import beeswarm, radar, shapley_bars
from ivcore.plots._densities import latent_densities
from ivcore.plots._files import save
from ivcore.plots._intervals import pairs, rectangles
from ivcore.plots._matrices import correlations, heat_map
from ivcore.plots._scatter import classical_against_robust, distances, over_time
from ivcore.plots._style import variable_colors
from ivcore.plots.templates import across_runs, interactions, parts, unit_intervals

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
    "pairs",
    "parts",
    "radar",
    "rectangles",
    "save",
    "shapley_bars",
    "unit_intervals",
    "variable_colors",
]
