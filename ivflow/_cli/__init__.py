"""The command line. The commands' modules are loaded on first use, so that `--help` is instant."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["backtest", "explanation", "monitoring", "run_all", "running", "segments", "status", "store"]

if TYPE_CHECKING:
    from ivflow._cli import backtest, explanation, monitoring, run_all, running, segments, status, store
else:

    def __getattr__(name):
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
