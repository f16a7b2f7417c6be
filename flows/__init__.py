"""The stage graph, the plan of what must run, and the Prefect flow that runs it."""

import os

# Here, because Prefect's analytics start when it is imported, and only this package imports it.
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("DO_NOT_TRACK", "1")
