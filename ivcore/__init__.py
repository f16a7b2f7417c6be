"""Robust outlier detection for interval-valued data, with exact Shapley explanations."""

from ivcore import families
from ivcore.cells import Cells
from ivcore.cutoffs import Cutoff
from ivcore.data import IntervalData
from ivcore.detection import Detection
from ivcore.errors import DataError, DataWarning
from ivcore.estimate import Estimate
from ivcore.farness import Farness
from ivcore.imcd import IMCD
from ivcore.latent import Latent
from ivcore.pairwise import mahalanobis_distance2, mallows_distance2
from ivcore.shapley import Explanation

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
