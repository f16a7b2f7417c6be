"""Timing whole processes, and printing the figures."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

IVFLOW = str(Path(sys.executable).with_name("ivflow"))
IMPORTS = "import duckdb, polars, pandera.polars, scipy.special"
DATA = Path(os.environ.get("IVFLOW_REFERENCE_DATA", Path(__file__).parents[2] / "shared")).resolve() / "data"
SPOTIFY = DATA / "spotify_tracks.csv.gz"


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_gb: float


def python(program):
    return [sys.executable, "-c", program]


def measure(command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{log.read()}")
    return Measured(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)


def side_by_side(ours, peer, folder, repeats=7, before=lambda: None):
    """Median seconds of two commands, taken in turns after one round that is not counted."""
    rounds = []
    for _ in range(repeats + 1):
        before()
        rounds.append((measure(ours, folder).seconds, measure(peer, folder).seconds))
    return tuple(statistics.median(times) for times in zip(*rounds[1:], strict=True))


def ratio(what, ours, peer, peer_name):
    print(f"{what}: {ours:.2f} s; {peer_name}: {peer:.2f} s; ratio {ours / peer:.2f}", flush=True)


def start_spotify(folder):
    measure([IVFLOW, "init", "--recipe", "spotify", SPOTIFY], folder)
