"""Find the unusual groups in your records, and say why.

Names are loaded on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from _ivflow.errors import InputError, IvflowError, TransientError

if TYPE_CHECKING:
    from ivflow._api import RunResult, run, sql

__all__ = ["InputError", "IvflowError", "RunResult", "TransientError", "run", "sql"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("ivflow._api"), name)
    raise AttributeError(f"module 'ivflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
