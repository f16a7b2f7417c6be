"""Robust outlier detection for interval-valued data, with exact Shapley explanations.

Names are loaded on first use, so that `ivcore.rules` can be read without waiting for NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ivcore import families
    from ivcore._baseline.estimator import Baseline
    from ivcore._baseline.residuals import Residuals
    from ivcore._cutoffs.detection import Cutoff, Detection
    from ivcore._cutoffs.farness import Farness
    from ivcore._estimate import Estimate
    from ivcore._explanations.shapley import Cells, Explanation
    from ivcore._imcd import IMCD
    from ivcore._intervals.data import IntervalData
    from ivcore._intervals.example import example_data
    from ivcore._intervals.latent import Latent
    from ivcore._models.pairwise import mahalanobis_distance2, mallows_distance2
    from ivcore._segments.finding import Segment, Segments, find_segments
    from ivcore._support.errors import DataError, DataWarning

__all__ = [
    "IMCD",
    "Baseline",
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
    "Residuals",
    "Segment",
    "Segments",
    "example_data",
    "families",
    "find_segments",
    "mahalanobis_distance2",
    "mallows_distance2",
]

_MODULES = {
    "Baseline": "_baseline.estimator",
    "Residuals": "_baseline.residuals",
    "Cells": "_explanations.shapley",
    "Cutoff": "_cutoffs.detection",
    "IntervalData": "_intervals.data",
    "Detection": "_cutoffs.detection",
    "DataError": "_support.errors",
    "DataWarning": "_support.errors",
    "Estimate": "_estimate",
    "example_data": "_intervals.example",
    "Farness": "_cutoffs.farness",
    "IMCD": "_imcd",
    "Latent": "_intervals.latent",
    "mahalanobis_distance2": "_models.pairwise",
    "mallows_distance2": "_models.pairwise",
    "find_segments": "_segments.finding",
    "Segment": "_segments.finding",
    "Segments": "_segments.finding",
    "Explanation": "_explanations.shapley",
}

if not TYPE_CHECKING:  # or type checkers would accept any name

    def __getattr__(name: str) -> Any:
        if name == "families":
            return import_module("ivcore.families")
        if name not in _MODULES:
            raise AttributeError(f"module 'ivcore' has no attribute {name!r}")
        return getattr(import_module(f"ivcore.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
