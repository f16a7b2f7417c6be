"""Shapley values and interaction indices of the squared distance, in closed form.

A coalition of variables is worth the distance of the unit with all its other variables set to the
barycenter's intervals (Loureiro, Oliveira, Brito and Oliveira, arXiv 2606.26307). In the formulas,
c and r are a unit's deviations in centre and range, Ω is the precision, and ψ and E are the latent moments.
Outlying cells and expected intervals are ours, not the papers'.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._models.interface import Expected
from ivcore._models.metric import batches
from ivcore._support.arrays import Floats, Ints, Mask
from ivcore._support.frames import Tabular, cell_columns

if TYPE_CHECKING:
    from ivcore._estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Tabular):
    """Outlying cells and expected intervals. All arrays are (n, p), with NaN or False in a missing cell.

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


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Tabular):
    """How much each variable adds to each unit's squared distance. A missing cell has NaN.

    Attributes:
        values: (n, p) Shapley values, the sum of the three parts. A row adds up to its `distance2`;
            a negative value makes the unit less unusual.
        center_part: (n, p) c∘Ωc.
        range_part: (n, p) ¼ r∘(E∘Ω)r.
        cross_part: (n, p) ½ (c∘ΩΨr + r∘ΨΩc), which is zero for symmetric latent families.
        distance2: (n,) what is explained.
        estimate, data: The fitted estimate, and the units that are measured against it.

    Examples:
        >>> from ivcore import IMCD, example_data
        >>> data = example_data()
        >>> explanation = IMCD(random_state=0).fit(data).explain(data)
        >>> explanation.variables[explanation.values[7].argmax()]
        'dust'
        >>> round(float(explanation.values[7].sum() / explanation.distance2[7]), 9)
        1.0
    """

    values: Floats
    center_part: Floats
    range_part: Floats
    cross_part: Floats
    distance2: Floats
    estimate: "Estimate"
    data: IntervalData

    @property
    def units(self) -> Sequence[Hashable]:
        return self.data.units

    @property
    def variables(self) -> tuple[str, ...]:
        return self.data.variables

    def interactions(self, unit: Hashable) -> Floats:
        """(p, p) interaction indices of the unit with this label. Row j adds up to its Shapley value j.

        In the monitoring model, a variable's share of the distance to the neighbours is on the diagonal.
        """
        row = self.data.row_of(unit)
        pairs: Floats = self.estimate._model.form(self.data, slice(row, row + 1)).pairs()[0]
        np.fill_diagonal(pairs, self.values[row] - pairs.sum(axis=1))
        missing = self.data.missing[row]
        pairs[missing[:, None] | missing] = np.nan
        return pairs

    def cells(self, level: float = 0.99) -> Cells:
        """The outlying cells, and every cell's expected interval."""
        if not 0 < level < 1:
            raise ValueError(f"a cell level must be between 0 and 1, got {level}")
        return self._cells(self.estimate._model.expected(self.data, level))

    def _cells(self, expected: Expected) -> Cells:
        lower, upper = self.data._source_bounds(expected.center, expected.range)
        for table in (expected.score, lower, upper):
            table[self.data.missing] = np.nan
        return Cells(expected.score, expected.flagged, lower, upper, self.units, self.variables)

    def _summary(self) -> str:
        return f"Shapley values of {self.data._summary()}"

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in ("center_part", "range_part", "cross_part")}
        return cell_columns(self.units, self.variables, value=self.values, **parts)


def explain(estimate: "Estimate", data: IntervalData, distance2: Floats | None = None) -> Explanation:
    """Pass the units' distances if they are known, which saves a search for their neighbours."""
    distance2 = estimate.distance2(data) if distance2 is None else distance2
    parts = estimate._model.shapley_parts(data)
    if not data.complete.all():
        parts[:, data.missing] = np.nan
    return Explanation(parts.sum(axis=0), parts[0], parts[1], parts[2], distance2, estimate, data)


def strongest_partners(explanation: Explanation) -> tuple[Ints, Floats]:
    """For each cell, the other variable with which it has the largest interaction, and that interaction."""
    n, p = explanation.values.shape
    partner, interaction = np.empty((n, p), np.int64), np.empty((n, p))
    for rows in batches(explanation.data, p):
        pairs = explanation.estimate._model.form(explanation.data, rows).pairs()
        partner[rows], interaction[rows] = pairs.argmax(axis=2), pairs.max(axis=2)
    return partner, interaction
