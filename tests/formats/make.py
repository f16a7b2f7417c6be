"""Makes the fixture for a new format version: `python -m tests.formats.make`.

A fixture stands for what users have on their disks, so once released it is never made again.
Until then, `--again` replaces the newest.
"""

import json
import shutil
import sys
import tarfile
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from unittest.mock import patch

import duckdb
import numpy as np
import polars as pl

from _ivflow.schemas import migrations
from _ivflow.tasks.store import publish
from _ivflow.tasks.store.reader import open_reader
from ivflow import InputError
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import BASIC, Project, readings

CONFIG = (
    BASIC
    + """
[variables]
x = "x"
y = "ln(y + 20)"
z = "z"
[dedupe]
exact = true
key = "item"
[assign]
columns = ["x", "y", "z"]
[aggregate]
trim = [0.05, 0.95]
"""
)
ROTATING = MONITORED.replace("[baseline]\n", '[baseline]\nhistory = "10d"\n') + "[alerts]\n"
TIMED = ("source.paths=timed.csv", "source.time=at", "source.every=6h")


def records(seed, odd):
    """With repeats, shared items, a missing cell, a record with no unit and a cell that is no number."""
    frame = readings(units=24, seed=seed, odd=odd)
    frame = frame.with_columns(item=np.random.default_rng(seed).integers(0, 2000, frame.height))
    frame = frame.with_columns(pl.when(pl.col("site") != "s05").then("z"))
    return pl.concat([frame, frame[:5]]).write_csv() + ",1,1,1,5000\ns07,oops,1,1,5001\n"


def timed():
    """Four buckets of six hours, each with six records, for each of six sites."""
    frame = readings(units=6, each=24).with_row_index("item")
    times = [datetime(2024, 3, 4) + timedelta(hours=item % 24) for item in frame["item"]]
    return frame.with_columns(at=pl.Series(times))


def days_of_history(first, end):
    fleet = scaled(machines(days=24, hosts=3, hours=4), during("web-0", 5), 3)
    return fleet.filter(pl.col("time").is_between(day(first), day(end), closed="left"))


def rows_of(connection, name, columns):
    """A view's or table's rows in a fixed order, for comparing with what a release showed."""
    chosen = ", ".join(f'"{column}"' for column in columns)
    query = f"SELECT {chosen} FROM {name} ORDER BY ALL"
    return json.loads(json.dumps(connection.sql(query).fetchall(), default=str))


def note_what_it_shows(project):
    with open_reader(project.database) as connection:
        names = connection.sql(
            "SELECT schema_name || '.' || table_name, list(column_name ORDER BY column_index)"
            " FROM duckdb_columns() WHERE NOT internal AND schema_name IN ('main', 'history')"
            " GROUP BY 1 ORDER BY 1"
        ).fetchall()
        shown = {name: {"columns": each, "rows": rows_of(connection, name, each)} for name, each in names}
    project.write(json.dumps({name: each for name, each in shown.items() if each["rows"]}), "shown.json")


def main():
    version = len(migrations())
    target = Path(__file__).with_name(f"{version}.tar.xz")
    if target.exists() and "--again" not in sys.argv:
        sys.exit(f"{target.name} exists; if format {version} is not yet released, pass --again")
    # The file records where it was made, so that is a neutral place.
    project = Project(Path(f"/tmp/ivflow-format-{version}"))
    project.folder.mkdir()
    project.configure(CONFIG).write(records(0, ["s00"])).run()
    with duckdb.connect(project.database) as client:
        client.execute("CREATE TABLE notes AS SELECT 's00' AS unit, 'known' AS note")
        client.execute("CREATE VIEW noted AS SELECT unit, verdict, note FROM scores JOIN notes USING (unit)")
    with suppress(InputError):
        project.run("source.unit=nowhere")
    project.write(timed(), "timed.csv").run(*TIMED, to_stage="fit")
    with patch.object(publish, "MOST_RECORDS_IN_DATABASE", 100):  # some outputs stay in Parquet
        project.write(records(1, ["s00", "s11"])).run("fit.from_run=1")
        project.run("detect.rule=f")
    note_what_it_shows(project)
    monitored = Project(project.folder / "monitored").configure(
        MONITORED + "[alerts]\n[segments]\ncolumns = 'zone'"
    )
    fleet = machines(days=10, hosts=3, hours=4).with_columns(
        zone=pl.format("z{}", pl.int_range(pl.len()) % 2)
    )
    monitored.write(scaled(fleet, during("web-0", 9) | during("web-1", 9), 3))
    monitored.cli("mute", "web-1")
    monitored.run()
    note_what_it_shows(monitored)
    rotated = Project(project.folder / "settled").configure(ROTATING)
    for first, end in ((0, 22), (16, 23)):  # the second run lacks the records of the first 16 days
        rotated.write(days_of_history(first, end)).run()
    rotated.run('variables.cpu="cpu * 100"', 'variables.temp="temp"')  # a trial
    rotated.cli("mark", rotated.value("SELECT incident_id FROM incidents"), "real")
    note_what_it_shows(rotated)
    with tarfile.open(target, "w:xz") as archive:
        archive.add(
            project.folder, "project", filter=lambda each: each.replace(uname="", gname="", deep=False)
        )
    shutil.rmtree(project.folder)


if __name__ == "__main__":
    main()
