"""Runs the `prefect` command, and stops it when the process that started it ends.

python -m _ivflow.flows.server_process server start ...
"""

import gc
import runpy

from _ivflow.flows.processes import stop_with_parent

if __name__ == "__main__":
    stop_with_parent()
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    runpy.run_module("prefect", run_name="__main__")
