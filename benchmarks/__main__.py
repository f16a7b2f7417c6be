"""python -m benchmarks [NAME]..., where a name such as scale.spotify runs one part of a benchmark."""

import os
import platform
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

ALL = [
    "detection",
    "ablation",
    "alerts",
    "segments",
    "fit",
    "recurring",
    "nightly",
    "small_files",
    "tables",
    "monitors",
    "explain",
    "report",
    "first_look",
    "scale",
    "simulation",
    "kills",
    "damage",
]

names = sys.argv[1:] or ALL
if len(names) > 1:
    # Each in a process of its own: Linux counts a parent's peak memory towards that of its children.
    for name in names:
        subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)
else:
    machine = f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}"
    print(f"\n## {names[0]}\n\n{machine}\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        module, _, part = names[0].partition(".")
        getattr(import_module(f"benchmarks.{module}"), part or "main")(Path(folder))
