"""The Vega runtime that draws the plots in the browser."""

import os
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import altair
import vl_convert

from _ivflow.tasks.report.files import replace_file


@cache
def vega_runtime() -> str:
    """vl-convert bundles it offline, which takes seconds, so the result is kept in the user's cache."""
    vega_lite = ".".join(altair.SCHEMA_VERSION.split(".")[:2])
    if vega_lite.removeprefix("v") not in vl_convert.get_vegalite_versions():
        vega_lite = vl_convert.get_vegalite_versions()[-1]
    path = None
    with suppress(OSError, UnicodeError, RuntimeError):  # the last if a user has no home, as in containers
        folder = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        path = Path(folder, "ivflow", f"vega-{version('vl-convert-python')}-{vega_lite}.js")
        if script := path.read_text("utf-8"):
            return script
    script = vl_convert.javascript_bundle(vl_version=vega_lite)  # type: ignore[call-arg]
    if path:
        with suppress(OSError):
            replace_file(path, script)
    return script
