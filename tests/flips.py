"""Flips bits in the store, as a failing disk would."""

import os
import random
import shutil
from collections import Counter
from itertools import cycle, islice
from unittest.mock import patch

import polars as pl

from _ivflow.tasks.store import publish
from tests.support import BASIC, Project, readings

CONFIG = (
    BASIC.replace("data.csv", "*.csv")
    + 'where = "y < 1.5"\n[stability]\nrefits = 0\n[segments]\ncolumns = ["kind"]\n'
)
BOUNDS = "SELECT * EXCLUDE (run_id) FROM history.intervals WHERE run_id = (SELECT max(run_id) FROM runs)"


def flip(path, bit):
    """The file keeps its size, its time and its hard links."""
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(bit // 8)
        (byte,) = file.read(1)
        file.seek(bit // 8)
        file.write(bytes([byte ^ 1 << bit % 8]))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def _records(seed):
    kinds = pl.Series(["a", "b", "c"] * 80)
    return readings(20, seed=seed).with_columns(kind=kinds)


def _run(project, *arguments):
    ended = project.cli("run", "--direct", "--to", "aggregate", *arguments)
    return ended, not ended.status and project.rows(f"{BOUNDS} ORDER BY ALL")


def _new_setting(project):
    return _run(project, "--set", "aggregate.trim=[0.1, 0.9]")


def _new_file(project):
    return _run(project.write(_records(9), "9.csv"))


def _printed(*command):
    return lambda project: (ended := project.cli(*command), ended.out)


# Each reads all parts of a table, and gives how the command ended and its result.
READERS = [
    ("a run with a new setting", "records", _new_setting),
    ("`ivflow sql`", "records", _printed("sql", "FROM records ORDER BY ALL", "--format", "csv")),
    ("a run with a new file", "records", _new_file),
    ("`ivflow segments`", "records", _printed("segments", "s00")),
    ("a run with a new file", "dropped", _new_file),
    ("`ivflow sql`", "dropped", _printed("sql", "FROM dropped ORDER BY ALL", "--format", "csv")),
]


def flip_repeatedly(folder, count, seed):
    """Flip one bit of a fresh project `count` times. Counts the outcomes for each reader."""
    rng, outcomes = random.Random(seed), Counter()
    clean, project = Project(folder / "clean").configure(CONFIG), Project(folder / "trial")

    def renew():
        shutil.rmtree(project.folder, ignore_errors=True)
        copies = {}

        def copy(source, target):  # keeps the hard links between the outputs and the cache
            first = copies.setdefault(os.stat(source).st_ino, target)  # noqa: PTH116
            return shutil.copy2(source, target) if first == target else os.link(first, target)

        shutil.copytree(clean.folder, project.folder, copy_function=copy)
        return project

    with patch.object(publish, "MOST_RECORDS_IN_DATABASE", 100):
        for number in range(2):
            clean.write(_records(number), f"{number}.csv")
        clean.run()
        expected = {read: read(renew())[1] for read in {read for _, _, read in READERS}}
        assert all(expected.values())
        for name, table, read in islice(cycle(READERS), count):
            part = rng.choice(sorted(renew().folder.glob(f"*.d/outputs/*/{table}/*")))
            flip(part, rng.randrange(8 * part.stat().st_size))
            ended, result = read(project)
            outcomes[name, _outcome(ended, result == expected[read])] += 1
    return outcomes


def _outcome(ended, is_right):
    is_told = "damaged" in ended.err
    if ended.status:
        return "refused" if is_told else "failed without naming the damage"
    if is_right:
        return "mended" if is_told else "not noticed, and the result is right"
    return "changed, with a warning" if is_told else "changed silently"
