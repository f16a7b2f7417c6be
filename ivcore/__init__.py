"""Robust outlier detection for interval-valued data, with exact Shapley explanations."""

from ivcore.data import IntervalData
from ivcore.errors import DataError, DataWarning
from ivcore.estimate import Estimate
from ivcore.farness import Farness
from ivcore.imcd import IMCD
from ivcore.latent import Latent
from ivcore.shapley import Explanation

__all__ = [
    "IMCD",
    "DataError",
    "DataWarning",
    "Estimate",
    "Explanation",
    "Farness",
    "IntervalData",
    "Latent",
]
