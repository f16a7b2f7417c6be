"""What the plots of one unit share.

Each is a `*_rows` function, which is cheap and gives plain JSON values, and a `*_chart` function. Without
`unit=`, a chart has one dataset and nothing else that is the unit's own, so a page can swap its rows.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ivcore._explanations.shapley import Explanation
from ivcore.plots._choice import largest, variables_note
from ivcore.plots._frame import (
    Row,
)
from ivcore.plots._text import shortened

MOST_VARIABLES = 12


def leading(explanation: Explanation, unit: Hashable) -> tuple[int, list[int]]:
    """The unit's row, and the columns that matter most to it, from the highest Shapley value down."""
    row = explanation.data.row_of(unit)
    values = explanation.values[row]
    columns = largest(np.abs(values), MOST_VARIABLES)
    return row, columns[largest(values[columns], len(columns))].tolist()


def note(rows: Sequence[Row]) -> str:
    return variables_note(MOST_VARIABLES, rows[0]["of"]) if rows else ""


def titled(title: str, unit: Hashable) -> str:
    return title if unit is None else f"{shortened(unit, 220)}: {title[0].lower()}{title[1:]}"
