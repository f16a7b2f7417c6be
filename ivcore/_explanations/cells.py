"""Outlying cells, and the intervals that a unit's other cells suggest for them. Neither is in the papers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from ivcore._support.arrays import Floats, Mask
from ivcore._support.frames import Tabular, cell_columns


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Tabular):
    """All arrays are (n, p), with NaN or False in a missing cell.

    Attributes:
        score: How far d² falls when the variable is left out, once the unit's worse cells are.
            It averages 1 over regular units.
        flagged: The cells whose score passed the χ²₁ quantile of the level.
        expected_lower, expected_upper: The interval that minimises d² when this cell and the unit's
            flagged cells are free. It may lie outside the variable's domain. For residuals it is in the
            source's terms.

    Examples:
        >>> from ivcore import IMCD, example_data
        >>> data = example_data()
        >>> cells = IMCD(random_state=0).fit(data).explain(data).cells()
        >>> cells.flagged[7].tolist()
        [False, True, False]
    """

    score: Floats
    flagged: Mask
    expected_lower: Floats
    expected_upper: Floats
    units: Sequence[Hashable]
    variables: tuple[str, ...]

    def _summary(self) -> str:
        return f"{self.flagged.sum():,} of {self.flagged.size:,} cells are flagged"

    def to_dict(self) -> dict[str, Any]:
        names = ("score", "flagged", "expected_lower", "expected_upper")
        return cell_columns(self.units, self.variables, **{name: getattr(self, name) for name in names})
