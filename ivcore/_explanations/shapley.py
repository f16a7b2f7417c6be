"""Shapley values and interaction indices of the squared distance, in closed form.

A coalition of variables is worth the distance of the unit with all its other variables set to the
barycenter's intervals (Loureiro, Oliveira, Brito and Oliveira, arXiv 2606.26307). In the formulas,
c and r are a unit's deviations in centre and range, Ω is the precision, and ψ and E are the latent moments.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ivcore._explanations.cells import Cells
from ivcore._intervals.data import IntervalData
from ivcore._models.deviations import times
from ivcore._models.metric import Metric
from ivcore._support.arrays import Floats
from ivcore._support.frames import Tabular, cell_columns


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
        estimate, data: The baseline, and the units measured against it.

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
    estimate: Metric
    data: IntervalData

    @classmethod
    def _of(cls, estimate: Metric, data: IntervalData) -> Self:
        distance2 = estimate.distance2(data)
        values, center_part, range_part, cross_part = (np.empty(data.lower.shape) for _ in range(4))
        for units in estimate._deviations(data):
            rows, c, r, omega = units.rows, units.c, units.r, units.omega
            omega_c, shift = times(c, omega), r * (estimate.latent.mean / 2)
            center_part[rows] = c * omega_c
            range_part[rows] = r * times(r, estimate.latent.cross_moments * omega / 4)
            cross_part[rows] = c * times(shift, omega) + shift * omega_c
            values[rows] = center_part[rows] + range_part[rows] + cross_part[rows]
        if not data.complete.all():
            for table in (values, center_part, range_part, cross_part):
                table[data.missing] = np.nan
        return cls(values, center_part, range_part, cross_part, distance2, estimate, data)

    @property
    def units(self) -> Sequence[Hashable]:
        return self.data.units

    @property
    def variables(self) -> tuple[str, ...]:
        return self.data.variables

    def interactions(self, unit: Hashable) -> Floats:
        """(p, p) interaction indices of the unit with this label. Row j adds up to its Shapley value j."""
        row = self.data.row_of(unit)
        return np.asarray(self._interaction_rows(slice(row, row + 1))[0])

    def _interaction_rows(self, rows: slice) -> Floats:
        """(k, p, p) the same for a slice of the units."""
        estimate, missing = self.estimate, self.data.missing[rows]
        c, r = estimate._standardised(self.data, rows)
        a = c + r * (estimate.latent.mean / 2)
        pairs = r[:, :, None] * r[:, None, :]
        pairs *= estimate.latent.range_weights
        pairs += a[:, :, None] * a[:, None, :]
        pairs *= 2 * (estimate._precisions(~missing) if missing.any() else estimate._standard_precision)
        np.einsum("kjj->kj", pairs)[:] -= self.values[rows]
        if missing.any():
            pairs[missing[:, :, None] | missing[:, None, :]] = np.nan
        return pairs

    def _alone(self) -> Floats:
        """(n, p) each cell's squared distance if its variable were the only one."""
        latent = self.estimate.latent
        c, r = self.estimate._standardised(self.data, slice(None))
        return np.asarray((c + r * latent.mean / 2) ** 2 + latent.range_weights.diagonal() * r**2)

    def cells(self, level: float = 0.99) -> Cells:
        """The outlying cells, and every cell's expected interval."""
        return Cells._of(self.estimate, self.data, level)

    def _summary(self) -> str:
        return f"Shapley values of {self.data._summary()}"

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in ("center_part", "range_part", "cross_part")}
        return cell_columns(self.units, self.variables, value=self.values, **parts)
