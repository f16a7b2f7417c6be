"""The entry point for Prefect deployments: `ivflow.prefect_flow.pipeline`."""

from _ivflow.flows.pipeline import pipeline

__all__ = ["pipeline"]
