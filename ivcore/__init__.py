"""Robust outlier detection for interval-valued data, with exact Shapley explanations."""

from ivcore import families
from ivcore._cells import Cells
from ivcore._cutoffs import Cutoff
from ivcore._data import IntervalData
from ivcore._detection import Detection
from ivcore._errors import DataError, DataWarning
from ivcore._estimate import Estimate
from ivcore._farness import Farness
from ivcore._imcd import IMCD
from ivcore._latent import Latent
from ivcore._pairwise import mahalanobis_distance2, mallows_distance2
from ivcore._shapley import Explanation

__all__ = [
    "IMCD",
    "Cells",
    "Cutoff",
    "DataError",
    "DataWarning",
    "Detection",
    "Estimate",
    "Explanation",
    "Farness",
    "IntervalData",
    "Latent",
    "families",
    "mahalanobis_distance2",
    "mallows_distance2",
]
