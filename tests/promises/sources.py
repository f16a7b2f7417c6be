"""Writes a project's config, and its records as files or as a table."""

import contextlib
import sqlite3
from dataclasses import dataclass
from typing import NamedTuple

from tests.promises.model import Variable

KEEP_RUNS = 5


@dataclass(frozen=True)
class Config:
    every: str = "1d"
    cpu_factor: int = 1
    has_disk: bool = False
    temp_column: str = "temp"
    is_trimmed: bool = False
    mild: float = 1.0
    keep_runs: int = KEEP_RUNS

    @property
    def variables(self):
        factors = {"cpu": self.cpu_factor, "temp": 1} | ({"disk": 1} if self.has_disk else {})
        return [Variable(name, factor, self.is_trimmed) for name, factor in factors.items()]

    def text(self, place):
        cpu = "cpu" if self.cpu_factor == 1 else f"cpu * {self.cpu_factor}"
        return "\n".join(
            [
                f'[source]\n{place}\nunit = ["host"]\ntime = "time"\nevery = "{self.every}"',
                f'[variables]\ncpu = "{cpu}"\ntemp = "{self.temp_column}"',
                'disk = "disk"' if self.has_disk else "",
                "[aggregate]\ntrim = [0.001, 0.999]" if self.is_trimmed else "",
                '[baseline]\n[fit]\nshrinkage = "auto"\n[stability]\nrefits = 0\n[alerts]',
                f'[detect]\nrule = "alert"\nmild = {self.mild}\n[store]\nkeep_runs = {self.keep_runs}\n',
            ]
        )


class Load(NamedTuple):
    """A file, or the rows that one job has put in the table."""

    records: tuple
    temp_column: str
    torn_line: str = ""
    """The start of one more line, where the file was cut."""
    batch: str = "first"
    """A second load differs in this cell, since equal records in two files count once."""


def torn(record, chance):
    """The start of its line, short of the last cell."""
    line = ",".join(map(str, _row(record)))
    return line[: chance.randrange(1, line.rindex(","))]


def _row(record):
    return str(record.time), record.host, record.cpu, record.temp, record.disk


class Files:
    place = 'paths = ["*.csv"]\nmax_bad_share = 0.6'  # or a torn line in a short file would stop the run

    def __init__(self, folder):
        self.folder, self.written = folder, {}

    def write(self, loads, config):
        for name in self.written.keys() - loads.keys():
            (self.folder / f"{name}.csv").unlink()
            (self.folder / f"copy-of-{name}.csv").unlink(missing_ok=True)
        for name, load in loads.items() - self.written.items():
            header = "time", "host", "cpu", load.temp_column, "disk", "batch"
            rows = [header, *((*_row(each), load.batch) for each in load.records)]
            lines = [*(",".join(map(str, row)) for row in rows), load.torn_line]
            (self.folder / f"{name}.csv").write_text("\n".join(lines))
            if name.endswith("3"):
                (self.folder / f"copy-of-{name}.csv").write_text("\n".join(lines))
        self.written = dict(loads)


class Database:
    place = 'database = "fleet.sqlite"\nquery = "SELECT * FROM readings ORDER BY time, host"\nlookback = "2d"'

    def __init__(self, folder):
        self.path = folder / "fleet.sqlite"

    def write(self, loads, config):
        with contextlib.closing(sqlite3.connect(self.path)) as connection, connection:
            connection.executescript(
                "DROP TABLE IF EXISTS readings; CREATE TABLE readings"
                f" (time TEXT, host TEXT, cpu REAL, {config.temp_column} REAL, disk REAL)"
            )
            rows = [_row(each) for load in loads.values() for each in load.records]
            connection.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?)", rows)
