"""The look that all plots share. The colours are from Paul Tol's colour-blind safe schemes."""

from collections.abc import Iterable
from itertools import cycle

PALETTE = (
    "#332288",
    "#88CCEE",
    "#117733",
    "#DDCC77",
    "#CC6677",
    "#44AA99",
    "#882255",
    "#999933",
    "#0077BB",
    "#EE8866",
    "#AA4499",
    "#664411",
)
VERDICT_COLORS = {"regular": "#8C98A4", "mild": "#E69F00", "extreme": "#B2182B"}
VERDICT_SHAPES = {"regular": "circle", "mild": "triangle-up", "extreme": "diamond"}
DIVERGING = ("#4393C3", "#F7F7F7", "#E0704F")  # light enough for dark figures on top
INK = "#1F2933"
MUTED = "#56616D"
OTHER = "#C4C9CF"
GRID = "#E9ECEF"
FONT = "Helvetica, Arial, Liberation Sans, sans-serif"
WIDTH = 680
PADDING = 8


def name_room(width: int) -> int:
    """The most pixels that names on an axis may take."""
    return min(int(width * 0.3), 190)


def variable_colors(variables: Iterable[str]) -> dict[str, str]:
    """A colour for each variable, by position. They repeat after twelve, but never within one legend.

    Examples:
        >>> from ivcore import plots
        >>> list(plots.variable_colors(["ozone", "dust"]))
        ['ozone', 'dust']
    """
    return dict(zip(variables, cycle(PALETTE)))
