"""A project folder that tests drive as a user would."""

import contextlib
import io
import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import httpx
import numpy as np
import polars as pl
import psutil

import ivflow
from _ivflow.config.loading import load_settings
from _ivflow.flows.execution import execute
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.reader import open_reader
from ivflow.__main__ import main

IVFLOW = str(Path(sys.executable).with_name("ivflow"))
CASES = Path(__file__).with_name("cases")
BASIC = '[source]\npaths = ["data.csv"]\nunit = ["site"]\n'


def readings(units=40, each=12, seed=0, odd=("s00",)):
    """Records of three variables; the `odd` units are far off in x."""
    rng = np.random.default_rng(seed)
    site = np.repeat([f"s{number:02}" for number in range(units)], each)
    values = np.repeat(rng.normal(size=(units, 3)), each, axis=0) + rng.normal(size=(units * each, 3)) / 2
    values[np.isin(site, odd), 0] += 15
    return pl.DataFrame({"site": site, **dict(zip("xyz", values.round(3).T, strict=True))})


@dataclass
class Finished:
    status: int
    out: str
    err: str


@dataclass
class Project:
    folder: Path

    @property
    def config(self):
        return self.folder / "ivflow.toml"

    @property
    def database(self):
        return self.folder / "ivflow.duckdb"

    @property
    def settings(self):
        return load_settings(self.config)

    def configure(self, text=BASIC):
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config.write_text(text, "utf-8")
        return self

    def write(self, content, name="data.csv"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, pl.DataFrame):
            content.write_parquet(path) if name.endswith(".parquet") else content.write_csv(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self

    def run(self, *overrides, **options):
        return ivflow.run(self.config, overrides=overrides, direct=True, **options)

    def ran(self, *overrides, **options):
        """The stages that a run computes, according to `stage_runs`."""
        run_id = self.run(*overrides, **options).run_id
        return self.column(f"SELECT stage FROM stage_runs WHERE run_id = {run_id} AND status = 'ran'")

    def sql(self, query):
        return ivflow.sql(query, self.config)

    def rows(self, query):
        return self.sql(query).rows()

    def column(self, query):
        return self.sql(query).to_series().to_list()

    def value(self, query):
        return self.sql(query).item()

    def warnings(self):
        return "\n".join(
            self.column("SELECT message FROM history.warnings WHERE run_id = (SELECT max(run_id) FROM runs)")
        )

    def cli(self, *arguments):
        """The command line, in this process."""
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.chdir(self.folder),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            patch.object(sys, "argv", ["ivflow", *map(str, arguments)]),
            patch.dict(os.environ),
        ):
            try:
                main()
            except SystemExit as stop:
                return Finished(stop.code or 0, out.getvalue(), err.getvalue())
        raise AssertionError("the command line always exits")

    def json(self, query):
        return json.loads(self.cli("sql", query, "--format", "json").out)

    def spawn(self, *arguments, **environment):
        """The command line, as a process of its own."""
        return subprocess.Popen(
            [IVFLOW, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def shell(self, *arguments, **environment):
        process = self.spawn(*arguments, **environment)
        out, err = process.communicate(timeout=240)
        return Finished(process.returncode, out, err)

    def processes(self):
        """The live processes that work in this folder."""
        return [
            process
            for process in psutil.process_iter(["cwd", "status"])
            if process.info["cwd"] == str(self.folder) and process.info["status"] != psutil.STATUS_ZOMBIE
        ]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        time.sleep(0.1)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def prefect_history():
    """The database that our temporary Prefect servers leave behind."""
    (database,) = Path(os.environ["PREFECT_HOME"], "ivflow").glob("prefect-*.db")
    return contextlib.closing(sqlite3.connect(database))


@contextlib.contextmanager
def prefect_server(home):
    """Prefect's own server, as a user would start it. Yields its API's address."""
    port = free_port()
    command = [
        Path(IVFLOW).with_name("prefect"),
        "server",
        "start",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    with (home / "server.log").open("w") as log:
        environment = os.environ | {
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",  # which takes seconds
            "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "1",
        }
        process = subprocess.Popen([*command, "--no-ui"], env=environment, cwd=home, stdout=log, stderr=log)
    api = f"http://127.0.0.1:{port}/api"

    def is_up():
        assert process.poll() is None, (home / "server.log").read_text()
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"{api}/health").is_success

    try:
        wait_for(is_up)
        yield api
    finally:
        process.terminate()
        process.wait(30)


@contextlib.contextmanager
def client(database, statements="SELECT 1", *, read_only):
    """Another process that holds the database open, after running `statements`."""
    program = (
        "import duckdb, sys; db = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == 'True');"
        "db.execute(sys.argv[3]).fetchall(); print(flush=True)\n"
        "for line in sys.stdin: print(db.execute(line).fetchall(), flush=True)"
    )
    command = [sys.executable, "-c", program, str(database), str(read_only), statements]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "\n"
        yield process


def results(project):
    """What the views in main show, apart from what depends on earlier runs."""
    views = ["assigned", "dropped", "intervals", "latent_cross", "covariance", "cutoffs", "scores", "shapley"]
    with open_reader(project.database) as connection:
        return {
            view: connection.sql(
                f"SELECT * {'EXCLUDE (scored_in)' * (view == 'scores')} FROM {view} ORDER BY ALL"
            ).fetchall()
            for view in [*views, "cells", "explanations", "warnings"]
        }


def aggregated(project, *overrides, **options):
    """The intervals from a run that goes no further, with their variables in lower case."""
    run_id = project.run(*overrides, to_stage="aggregate", **options).run_id
    return project.rows(
        "SELECT unit, lower(variable), lower, upper FROM history.intervals WHERE run_id ="
        f" {run_id} ORDER BY ALL"
    )


def parsed(project, *overrides):
    """The intervals from a first run that goes no further. It writes no database, which is quicker."""
    request = Request(project.config, overrides, to_stage="aggregate")
    with Sources() as sources:
        run = execute(request, request.settings(), sources, Observer(), publish=False)
    folder = Folder.beside(project.database)
    (output,) = (each.fingerprint for each in run.stages if each.stage == "aggregate")
    intervals = pl.read_parquet(folder.parts(output, "intervals"))
    shutil.rmtree(folder.root)
    return intervals.drop_nulls("lower")
