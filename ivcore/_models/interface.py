"""What every model offers. Only `choice.py` knows which models there are."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ivcore._intervals.data import IntervalData
from ivcore._models.metric import Form, Metric, Rows, batches
from ivcore._models.neighbours import Alike
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The parameters of `IMCD`, with the reweighting level filled in."""

    subset: float
    reweight: str
    level: float
    shrinkage: float | str
    random_state: int | np.random.Generator | None

    def subset_size(self, n_units: int) -> int:
        return math.floor(self.subset * n_units * (1 + 4 * EPSILON))  # 0.57 × 100 is 56.99999999999999


class Flat(NamedTuple):
    """Describes a fit whose units share an interval or obey a linear relation."""

    free: list[str]
    """The variables that vary all the same."""
    ridge: Floats
    """(p, p) what was added to Σ to make it invertible."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The result of a fit. The attributes of `IMCD` with the same names are described there."""

    model: "Model"
    raw_model: "Model"
    support: Mask
    raw_support: Mask
    core: Mask
    apart: Mask
    rank: int
    distance2: Floats
    """(n,) what `model.distance2` gives for the fitted data, which saves a search for their neighbours."""
    flat: Flat | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Refits:
    """How often to refit, how to flag units, and what the first fit found, which is where refits start."""

    model: "Model"
    count: int
    rule: str
    mild: float
    core: Mask
    distance2: Floats
    rank: int
    flat: Flat | None
    rows: Ints | None = None
    """The positions of the only units whose stability is wanted."""

    @property
    def wanted(self) -> Ints:
        return np.arange(len(self.core)) if self.rows is None else self.rows


class Expected(NamedTuple):
    """(n, p) each cell's score, whether it is outlying, and the centre and range that the others suggest."""

    score: Floats
    flagged: Mask
    center: Floats
    range: Floats
    mean: Floats | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model(Metric, ABC):
    """A fitted model. `Metric` gives it `distance2`, and a barycenter and covariance for people to read.

    The methods below take data that have exactly the model's variables.
    """

    @classmethod
    @abstractmethod
    def screen(cls, data: IntervalData) -> dict[str, str]:
        """The variables that a fit cannot use, each with the reason."""

    @classmethod
    @abstractmethod
    def fit(cls, data: IntervalData, settings: FitSettings) -> Fit:
        """Find the raw subset, and reweight."""

    @classmethod
    @abstractmethod
    def classical(cls, data: IntervalData, fit: Fit, settings: FitSettings) -> Metric:
        """The estimate from all of the fit's units, outliers included."""

    @classmethod
    @abstractmethod
    def stability(cls, data: IntervalData, settings: FitSettings, refits: Refits) -> Floats | None:
        """The share of refits, on 90% of the units, that flag each wanted unit; None if nothing varies."""

    @classmethod
    @abstractmethod
    def readmitted(cls, data: IntervalData, fit: Fit, settings: FitSettings) -> int:
        """How many units reweighting kept although they are far beyond the rest."""

    @abstractmethod
    def form(self, data: IntervalData, rows: Rows) -> Form:
        """These units' distances as a quadratic form, from which interactions follow."""

    cutoff: float = field(default=0.0, kw_only=True)
    """That of the rule `alert`, by which a single variable's evidence is weighed; 0 if none is."""
    persistence: float = field(default=0.0, kw_only=True)
    """How far a unit's distance carries over to its entity's next unit, as a correlation."""

    @property
    def mean(self) -> Floats | None:
        """(p,) the typical mean of a cell, if the model uses the cells' means."""
        return None

    def shapley_parts(self, data: IntervalData) -> Floats:
        """(3, n, p) the centre, range and cross parts of the Shapley values."""
        parts = np.empty((3, *data.lower.shape))
        for rows in batches(data, 2):
            parts[:, rows] = self.form(data, rows).shapley_parts()
        return parts

    def most_alike(self, data: IntervalData) -> Alike | None:
        """The fitted units that each of these is compared with, if the model compares units at all."""
        return None

    @abstractmethod
    def alone(self, data: IntervalData) -> Floats:
        """(n, p) each cell's squared distance if its variable were the only one."""

    @abstractmethod
    def expected(self, data: IntervalData, level: float) -> Expected:
        """The cells that are outlying at this level, and every cell's expected interval."""

    @abstractmethod
    def precisions(self, present: Mask) -> dict[str, Floats]:
        """The (k, p, p) blocks of the inverse covariance, on the variables in each row of `present`."""

    def arrays(self) -> dict[str, NDArray[Any]]:
        """What makes up the state, beside the barycenter and the covariance. See `choice.restore`."""
        return {}
