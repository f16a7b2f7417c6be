"""Robust outlier detection for interval-valued data, with exact Shapley explanations.

Names are loaded on first use, so that `ivcore.rules` can be read without waiting for NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ivcore import families as families
    from ivcore._baseline.estimator import Baseline as Baseline
    from ivcore._baseline.residuals import Residuals as Residuals
    from ivcore._cutoffs.detection import Cutoff as Cutoff
    from ivcore._cutoffs.detection import Detection as Detection
    from ivcore._cutoffs.farness import Farness as Farness
    from ivcore._estimate import Estimate as Estimate
    from ivcore._explanations.shapley import Cells as Cells
    from ivcore._explanations.shapley import Explanation as Explanation
    from ivcore._imcd import IMCD as IMCD
    from ivcore._intervals.data import IntervalData as IntervalData
    from ivcore._intervals.example import example_data as example_data
    from ivcore._intervals.latent import Latent as Latent
    from ivcore._models.pairwise import mahalanobis_distance2 as mahalanobis_distance2
    from ivcore._models.pairwise import mallows_distance2 as mallows_distance2
    from ivcore._segments.finding import Segment as Segment
    from ivcore._segments.finding import Segments as Segments
    from ivcore._segments.finding import find_segments as find_segments
    from ivcore._support.errors import DataError as DataError
    from ivcore._support.errors import DataWarning as DataWarning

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
    __all__ = sorted([*_MODULES, "families"])

    def __getattr__(name: str) -> Any:
        if name == "families":
            return import_module("ivcore.families")
        if name not in _MODULES:
            raise AttributeError(f"module 'ivcore' has no attribute {name!r}")
        return getattr(import_module(f"ivcore.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
