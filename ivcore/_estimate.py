"""The barycenter and covariance of a set of units: the public face of a fitted model."""

from dataclasses import dataclass
from functools import cached_property

from ivcore._explanations.shapley import Explanation, explain
from ivcore._intervals.data import IntervalData
from ivcore._models.choice import restore
from ivcore._models.interface import Model
from ivcore._models.metric import Metric
from ivcore._support.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Metric):
    """A barycenter and a symbolic covariance matrix Σ.

    A singular Σ can be held and looked at; whatever needs its inverse raises `DataError`.

    Attributes:
        center, range: (p,) the barycenter.
        covariance: (p, p) Σ.
        latent: The moments behind Σ. They are also used for any data that are scored.
        variables: Names for messages, if known.

    Examples:
        >>> from ivcore import Estimate, example_data
        >>> data = example_data()
        >>> classical = Estimate.of(data)
        >>> int(classical.distance2(data).argmax())
        7
    """

    @cached_property
    def _model(self) -> Model:
        """The papers' model with these moments, unless `estimate_of` has put another in its place."""
        return restore(self, {})

    @property
    def log_determinant(self) -> float:
        """ln det Σ."""
        return self._model.log_determinant

    def distance2(self, data: IntervalData) -> Floats:
        """(n,) squared distances to the barycenter, on the variables that each unit has."""
        return self._model.distance2(self._matched(data))

    def explain(self, data: IntervalData) -> Explanation:
        """Split each unit's squared distance among the variables."""
        return explain(self, self._matched(data))


def estimate_of(model: Model, columns: tuple[str, ...] = ()) -> Estimate:
    """`columns` are all variables of the fitted data, which data without names are taken to have too."""
    estimate = Estimate(model.center, model.range, model.covariance, model.latent, model.variables)
    vars(estimate).update(_model=model, _fitted_columns=columns)
    return estimate
