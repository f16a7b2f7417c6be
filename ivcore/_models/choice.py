"""The one place that knows which models there are."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ivcore._baseline.residuals import Residuals
from ivcore._intervals.data import IntervalData
from ivcore._models.interface import Model
from ivcore._models.metric import Metric
from ivcore._models.monitoring import MonitoringModel
from ivcore._models.papers import PapersModel
from ivcore._models.screening import without
from ivcore._models.shrinkage import ShrunkModel
from ivcore._support.errors import warn


def choose(shrinkage: float | str, data: IntervalData) -> type[Model]:
    """The monitoring model takes shrinkage and a baseline. Either one alone keeps the papers' distance."""
    if not shrinkage:
        return PapersModel
    return MonitoringModel if isinstance(data, Residuals) else ShrunkModel


def usable(kind: type[Model], data: IntervalData) -> tuple[IntervalData, dict[str, str]]:
    """The data without the variables that this kind of model cannot use, and the reason for each of those."""
    left_out = kind.screen(data)
    for name, reason in left_out.items():
        warn(f'variable "{name}" is left out: {reason}')
    return without(data, left_out), left_out


def restore(moments: Metric, arrays: Mapping[str, NDArray[Any]]) -> Model:
    """A model from its barycenter and covariance, and what `Model.arrays` gave."""
    if arrays:
        return MonitoringModel.from_arrays(moments, arrays)
    return PapersModel(moments.center, moments.range, moments.covariance, moments.latent, moments.variables)
