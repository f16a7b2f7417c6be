"""The one place that knows which models there are."""

from collections.abc import Mapping, Sequence

from ivcore._baseline.residuals import Residuals
from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent
from ivcore._models.interface import Model
from ivcore._models.monitoring import MonitoringModel
from ivcore._models.papers import PapersModel
from ivcore._models.screening import without
from ivcore._models.shrinkage import ShrunkModel
from ivcore._support.arrays import Floats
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


def restore(
    center: Floats,
    range_: Floats,
    arrays: Mapping[str, Floats],
    latent: Latent,
    variables: Sequence[str] | None,
) -> Model:
    """A model from its barycenter and what `Model.arrays` gave."""
    kind = MonitoringModel if "range_range" in arrays else PapersModel
    return kind(center, range_, latent=latent, variables=variables, **arrays)
