import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, date, datetime

import duckdb
import polars as pl
import pytest

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, TransientError
from _ivflow.tasks.sources.databases import database_files, snapshot
from tests import postgres
from tests.support import Project

TABLE = """CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 600)
SELECT i, '00' || (i % 30) AS u, (i * i * 37 % 1009) / 8.0 AS x, (i * i * 53 % 997) / 4.0 AS y FROM n"""


@pytest.fixture(scope="module")
def url():
    with postgres.server() as url:
        import psycopg

        with psycopg.connect(url, password=postgres.PASSWORD) as connection:
            connection.execute(TABLE + "; CREATE SEQUENCE s")
        yield url


@pytest.fixture(params=["duckdb", "sqlite", "postgres"])
def address(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("url")
    path = tmp_path / "it's #1.db"
    with closing({"duckdb": duckdb, "sqlite": sqlite3}[request.param].connect(str(path))) as connection:
        connection.execute(TABLE)
        if request.param == "duckdb":  # SQLite has no sequences
            connection.execute("CREATE SEQUENCE s")
    return str(path)


def only(*kinds):
    return pytest.mark.parametrize("address", kinds, indirect=True)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setenv("SOURCE_PASSWORD", postgres.PASSWORD)
    (tmp_path / "[a]").mkdir()

    def read(address, query):
        source = {"database": address, "query": query, "password_env": "SOURCE_PASSWORD", "unit": "u"}
        read.target = tmp_path / "[a]" / "rows.parquet"
        snapshot(Settings(database=str(tmp_path / "own.duckdb"), source=source), read.target)
        return pl.read_parquet(read.target.read_bytes())

    return read


def test_the_same_rows_give_the_same_bytes(address, read):
    query = (
        "SELECT a.i, a.u, b.x, b.i FROM t a, t b WHERE a.u LIKE '001%' AND a.u <> 'éé;' ORDER BY 1, 4; -- all"
    )
    rows = read(address, query)
    before = read.target.read_bytes()
    assert rows.columns == ["i", "u", "x", "i_2"]
    assert (len(rows), rows.row(0)) == (132_000, (1, "001", 4.625, 1))
    read(address, query)
    assert read.target.read_bytes() == before
    assert list(read.target.parent.iterdir()) == [read.target]


def test_a_query_that_is_bad_or_empty_or_writes_is_refused(address, read, tmp_path):
    queries = ["SELECT nope FROM t", "SELECT * FROM t WHERE i < 0", "", "DELETE FROM t RETURNING i"]
    queries += ["SELECT 1; COMMIT; DROP TABLE t", f"VACUUM INTO '{tmp_path}/copy'", "SELECT nextval('s')"]
    queries += ["WITH gone AS (DELETE FROM t RETURNING i) SELECT * FROM gone"]
    for query in queries:
        with pytest.raises(InputError):
            read(address, query)
    assert read(address, "SELECT count(*) FROM t").item() == 600


@only("duckdb", "postgres")
def test_types_keep_their_meaning(address, read):
    uuid = "00000000-0000-0000-0000-000000000001"
    query = f"""SELECT 1.25::numeric(9, 2) a, 12345678901234567890123::numeric(30, 0) b, '{uuid}'::uuid c,
        '[1]'::json d, '2021-03-01 14:00:00+02'::timestamptz e, '2021-03-01'::date f, 'infinity'::timestamp g,
        true h, sum(i) j FROM t"""
    instant, day = datetime(2021, 3, 1, 12, tzinfo=UTC), date(2021, 3, 1)
    expected = (1.25, "12345678901234567890123", uuid, "[1]", instant, day, None, True, 180_300)
    assert read(address, query).row(0) == expected


@only("sqlite")
def test_sqlite_types_come_from_the_whole_column(address, read):
    query = "SELECT a.i, a.i, NULL FROM t a, t b WHERE b.i < 50"
    query += " UNION ALL SELECT 0.5, '007', value FROM json_each('[1]')"
    rows = read(f"sqlite:///{address}", query)
    assert (rows.row(0), rows.row(-1)) == ((1.0, "1", None), (0.5, "007", 1))


@only("duckdb", "sqlite")
def test_a_locked_file_may_pass(address, read, monkeypatch, request):
    monkeypatch.setattr(database_files, "LOCK_SECONDS", 0.2)
    module, begin = ("duckdb", "BEGIN") if "[duckdb" in request.node.name else ("sqlite3", "BEGIN EXCLUSIVE")
    code = f"import {module}; c = {module}.connect({address!r}); c.execute('{begin}')"
    code += "; print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with pytest.raises(TransientError, match="is locked by a program"):
            read(address, "SELECT * FROM t")
        writer.communicate(b"\n")


def test_what_is_no_source_is_refused(read, tmp_path):
    (tmp_path / "text.db").write_text("a,b")
    for name, cause in {"no.db": "No such file", "text.db": "neither", "own.duckdb": "its results"}.items():
        with pytest.raises(InputError, match=cause):
            read(str(tmp_path / name), "SELECT 1")


def test_a_server_that_is_down_may_pass(read, url):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(TransientError, match="Connection refused"):
            read(f"postgresql://analyst@127.0.0.1:{ours.getsockname()[1]}/postgres", "SELECT 1")


def test_a_time_out_may_pass_and_names_its_setting(read, url):
    with pytest.raises(TransientError, match="raise statement_timeout"):
        read(f"{url}?options=-c%20statement_timeout%3D200", "SELECT pg_sleep(5)")


@pytest.mark.parametrize("option", ["%70assword", "pass%57ord", "ssl%70assword", "oauth_client_secret"])
def test_a_password_in_the_address_is_refused_however_it_is_spelt(empty, option):
    empty.configure(f'[source]\ndatabase = "sqlite:///own.db?{option}=heron"\nquery = "SELECT 1"')
    refused = empty.cli("run", "--direct")
    assert "take the password out" in refused.err
    assert "heron" not in refused.err
    assert not empty.database.exists()


def test_a_wrong_password_is_named_but_not_shown(read, url, monkeypatch):
    monkeypatch.setenv("SOURCE_PASSWORD", "wrong-heron")
    with pytest.raises(InputError, match="password authentication failed") as caught:
        read(url, "SELECT 1")
    assert "heron" not in repr(caught.value)
    assert caught.value.__context__ is None
    monkeypatch.delenv("SOURCE_PASSWORD")
    with pytest.raises(InputError, match="is not set"):
        read(url, "SELECT 1")


def test_a_run_reads_the_query_and_keeps_no_password(address, tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("SOURCE_PASSWORD", postgres.PASSWORD)
    project = Project(tmp_path / "project").configure(
        f'[source]\ndatabase = "{address}"\nquery = "SELECT u, x, y FROM t ORDER BY i"\nunit = "u"\n'
        'password_env = "SOURCE_PASSWORD"\n[stability]\nrefits = 0'
    )
    assert "ingest" in project.ran()
    assert project.ran() == []
    assert project.value("SELECT count(*) FROM records") == 600
    assert "007" in project.column("SELECT unit FROM scores")
    with pytest.raises(InputError, match="nope"):
        project.run('source.query="SELECT nope FROM t"')
    assert "kestrel" not in str(capfd.readouterr()) + str(project.rows("FROM runs"))
    assert not [p for p in project.folder.rglob("*") if p.is_file() and b"kestrel" in p.read_bytes()]
