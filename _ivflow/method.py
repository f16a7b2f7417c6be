"""The version of the monitoring method."""

MONITORING_METHOD = 4
"""Raise this in a release whose monitoring method scores the same records differently.

The stage `baseline`, `fit` with shrinkage, and `detect` under the rule "alert" are then computed again. The
stage `monitor` notices the change, and raises no alert for what the earlier method had already judged.
"""
