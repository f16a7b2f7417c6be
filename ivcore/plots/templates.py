"""The plots of one unit in two halves, for ivflow's report: a chart, laid out once, and each unit's rows.

A `*_rows` function is cheap and gives plain JSON values. Without `unit=`, a `*_chart` has one dataset and
nothing else that belongs to the unit, so a page can swap its rows.

This module changes with the report. Other programs should use the functions in `ivcore.plots`.
"""

from ivcore.plots._choice import UnitValues
from ivcore.plots._unit_intervals import unit_intervals_chart, unit_intervals_rows
from ivcore.plots._unit_runs import across_runs_chart, across_runs_rows
from ivcore.plots._unit_shapley import interactions_chart, interactions_rows, parts_chart, parts_rows

__all__ = [
    "UnitValues",
    "across_runs_chart",
    "across_runs_rows",
    "interactions_chart",
    "interactions_rows",
    "parts_chart",
    "parts_rows",
    "unit_intervals_chart",
    "unit_intervals_rows",
]
