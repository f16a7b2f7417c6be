import gc
import os
import socket
import sqlite3
import subprocess
import sys
import threading
import tomllib
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime
from pathlib import Path
from urllib.parse import quote

import duckdb
import polars as pl
import pytest
import sqlalchemy

from _ivflow.config.address import resolve
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, IvflowError, TransientError
from _ivflow.tasks.sources.databases import database_files, snapshot
from tests import mariadb, postgres
from tests.support import Project, results

TABLE = """CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 600)
SELECT i, '00' || (i % 30) AS u, (i * i * 37 % 1009) / 8.0 AS x, (i * i * 53 % 997) / 4.0 AS y FROM n"""


@pytest.fixture(scope="module")
def url():
    with postgres.server() as url:
        import psycopg

        with psycopg.connect(url, password=postgres.PASSWORD) as connection:
            connection.execute(TABLE + "; CREATE SEQUENCE s")
        yield url


@pytest.fixture(scope="module")
def maria():
    with mariadb.server() as (url, root):
        root.execute(TABLE.replace("'00' || (i % 30)", "concat('00', i % 30)"))
        root.execute("CREATE SEQUENCE s")
        yield url, root


@pytest.fixture(params=["duckdb", "sqlite", "postgres", "mariadb"])
def address(request, tmp_path):
    if request.param == "mariadb":
        return request.getfixturevalue("maria")[0]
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

    def read(address, query, memory=None, **keys):
        source = {"database": address, "query": query, "password_env": "SOURCE_PASSWORD", "unit": "u"}
        read.target = tmp_path / "[a]" / "rows.parquet"
        own, execution = str(tmp_path / "own.duckdb"), {"memory_limit": memory} if memory else {}
        snapshot(Settings(database=own, source=source | keys, execution=execution), read.target)
        return pl.read_parquet(read.target.read_bytes())

    return read


@pytest.mark.sampled(1)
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
    queries += ["SELECT nextval(s)", f"SELECT 1 INTO OUTFILE '{tmp_path}/copy'", "/* a */ TRUNCATE t"]
    queries += ["SELECT 1 INTO @a"]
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


@pytest.mark.parametrize("kind", ["postgresql", "mysql"])
def test_a_server_that_is_down_may_pass(read, kind):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(TransientError, match="Connection refused"):
            read(f"{kind}://analyst@127.0.0.1:{ours.getsockname()[1]}/postgres", "SELECT 1")


def test_a_time_out_may_pass_and_names_its_setting(read, url):
    with pytest.raises(TransientError, match="raise statement_timeout"):
        read(f"{url}?options=-c%20statement_timeout%3D200", "SELECT pg_sleep(5)")


@pytest.mark.parametrize(
    "option", ["%70assword", "pass%57ord", "ssl%70assword", "oauth_client_secret", "passwd"]
)
def test_a_password_in_the_address_is_refused_however_it_is_spelt(empty, option):
    empty.configure(f'[source]\ndatabase = "sqlite:///own.db?{option}=heron"\nquery = "SELECT 1"')
    refused = empty.cli("run", "--direct")
    assert "take the password out" in refused.err
    assert "heron" not in refused.err
    assert not empty.database.exists()


@only("postgres", "mariadb")
def test_a_wrong_password_is_named_but_not_shown(read, address, monkeypatch):
    monkeypatch.setenv("SOURCE_PASSWORD", "wrong-heron")
    with pytest.raises(InputError, match=r"password authentication failed|Access denied") as caught:
        read(address, "SELECT 1")
    assert "heron" not in repr(caught.value)
    assert caught.value.__context__ is None
    monkeypatch.delenv("SOURCE_PASSWORD")
    with pytest.raises(InputError, match="is not set"):
        read(address, "SELECT 1")


@only("duckdb", "postgres")
@pytest.mark.sampled(1)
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


def test_mariadbs_types_keep_their_meaning(maria, read):
    url, root = maria
    cells = {
        "DECIMAL(9, 2)": ("1.25", 1.25),
        "DECIMAL(30)": ("12345678901234567890123", "12345678901234567890123"),
        "BIGINT UNSIGNED": ("18446744073709551615", "18446744073709551615"),
        "INT UNSIGNED": ("4294967295", 4294967295),
        "BIT(1)": ("1", 1),
        "BIT(16)": ("12594", 12594),  # whose bytes spell "12"
        "TIME": ("'-100:30:00'", "-100:30:00"),
        "DATE": ("'0000-00-00'", None),
        "DATETIME": ("'2021-00-00 00:00:00'", None),
        "DATETIME(6)": ("'2021-03-01 21:00:00.5'", datetime(2021, 3, 1, 21, 0, 0, 500_000)),
        "TIMESTAMP": ("'2021-03-01 21:00:00'", datetime(2021, 3, 1, 12, tzinfo=UTC)),
        "YEAR": ("2021", 2021),
        "ENUM('007', 'b')": ("'007'", "007"),
        "JSON": ("""'{"a": "é🙂"}'""", '{"a": "é🙂"}'),
        "BLOB": ("x'ff00'", "\\xff00"),
        "DOUBLE": ("0.1e0 + 0.2e0", 0.1 + 0.2),
    }
    root.execute(f"CREATE TABLE kinds ({', '.join(f'c{i} {kind}' for i, kind in enumerate(cells))})")
    root.execute(f"INSERT INTO kinds VALUES ({', '.join(sql for sql, _ in cells.values())})")
    assert read(url, "SELECT * FROM kinds").row(0) == tuple(value for _, value in cells.values())
    computed = "# the greatest\nSELECT max(c4), max(c5), '5%s :a' FROM kinds"
    assert read(url.replace("mysql", "mariadb"), computed).row(0) == (1, 12594, "5%s :a")


def test_mysqls_options_for_tls_do_what_they_say(maria, read):
    url, root = maria
    root.execute("SELECT @@ssl_cert")
    authority = f"ssl_ca={root.fetchone()[0]}"
    query = (
        "SELECT variable_value <> '' FROM information_schema.session_status"
        " WHERE variable_name = 'ssl_cipher'"
    )
    options = ["", "ssl-mode=REQUIRED", f"{authority}&ssl-mode=VERIFY_CA", "ssl-mode=DISABLED"]
    assert [read(f"{url}?{each}", query).item() for each in options] == [1, 1, 1, 0]
    for wrong_host in (f"{authority}&ssl_verify_identity=true", f"{authority}&ssl-mode=VERIFY_IDENTITY"):
        with pytest.raises(IvflowError, match="mismatch"):
            read(f"{url}?{wrong_host}", query)


def test_a_time_from_an_epoch_is_an_instant(maria, read):
    query = "SELECT FROM_UNIXTIME(1614600000) AS t, TIMESTAMP '2021-03-01 12:00:00' AS wall"
    noon = datetime(2021, 3, 1, 12)
    assert read(maria[0], query, time="t", timezone="Asia/Tokyo").row(0) == (noon.replace(tzinfo=UTC), noon)


def test_any_dialect_of_sqlalchemys_is_read(url, read):
    sqlalchemy.dialects.registry.register(
        "other", "sqlalchemy.dialects.postgresql.psycopg", "PGDialect_psycopg"
    )
    other = url.replace("postgresql", "other") + "?options=-cDateStyle%3DISO"
    query = "SELECT 1.25, 2, true, '2021-03-01'::date, '2021-03-01 14:00+02'::timestamptz, '007', 'a'::bytea"
    expected = (1.25, 2, True, date(2021, 3, 1), datetime(2021, 3, 1, 12, tzinfo=UTC), "007", "\\x61")
    assert read(other, query).row(0) == expected
    with pytest.raises(InputError, match="not a single SELECT"):
        read(other, "DELETE FROM t RETURNING i")


@pytest.mark.parametrize(
    ("scheme", "command"),
    [("mariadb", '"ivflow[mysql]"'), ("mssql+pymssql", "pymssql"), ("snowflake", "snowflake-sqlalchemy")],
)
def test_a_missing_driver_gives_the_command(read, monkeypatch, scheme, command):
    for module in ("pymysql", "pymssql"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError) as caught:
        read(f"{scheme}://analyst@127.0.0.1:1/shop", "SELECT 1")
    assert caught.value.hint.endswith(f"pip install {command}")


@pytest.mark.parametrize("password", [postgres.PASSWORD, "a%41 #?&é\n", "5432/x", "${A}"])
def test_a_variable_may_hold_any_password(monkeypatch, password):
    monkeypatch.setenv("PW", password)
    monkeypatch.setenv("WHOLE", f"mysql://me:{quote(password, safe='')}@db:1/shop?user=a@b")
    for written in ("mysql://me:${PW}@db:1/shop?user=a@b", "${WHOLE}"):
        address = resolve(written, None, Path())
        assert (address.location, address.password) == ("mysql://me@db:1/shop?user=a@b", password)
        assert address.describe(f"no {password}!") == "mysql://db:1/shop: no ***!"
    assert resolve("x://db/shop?token=${PW}", None, Path()).describe(password) == "x://db/shop: ***"


def test_a_password_need_not_be_latin(maria, read, monkeypatch):
    url, root = maria
    root.execute("GRANT SELECT ON shop.* TO guest@'127.0.0.1' IDENTIFIED BY 'é€'")
    monkeypatch.setenv("PW", "é€")
    assert read(url.replace("analyst", "guest:${PW}"), "SELECT 1").item() == 1


@contextmanager
def cut_after(size, url):
    """The URL of a proxy that passes on `size` bytes from the server, and then hangs up."""
    port = int(url.rpartition(":")[2].partition("/")[0])

    def pump(source, target, left):
        with suppress(OSError):
            while left > 0 and (data := source.recv(min(left, 65_536))):
                target.sendall(data)
                left -= len(data)
            target.shutdown(socket.SHUT_RDWR)

    def serve():
        with listener.accept()[0] as client, socket.create_connection(("127.0.0.1", port)) as server:
            threading.Thread(target=pump, args=(client, server, 10**9), daemon=True).start()
            pump(server, client, size)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield url.replace(str(port), str(listener.getsockname()[1]))


@only("postgres", "mariadb")
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_connection_that_is_cut_may_pass(address, read, caplog):
    with cut_after(1_000_000, address) as cut, pytest.raises(TransientError, match=r"(?i)lost|closed"):
        read(cut, "SELECT a.u, b.x FROM t a, t b")
    gc.collect()  # the driver's cursor must go quietly
    assert not list(read.target.parent.iterdir())
    assert not caplog.records


@pytest.mark.slow
def test_init_then_run_scores_as_a_file_does_and_keeps_no_password(maria, read, empty, tmp_path, monkeypatch):
    url, root = maria
    typed = url.replace("analyst", f"analyst:{postgres.PASSWORD}")
    root.execute("CREATE TABLE `Order%` (PRIMARY KEY (i)) AS SELECT * FROM t")
    local = Project(tmp_path / "local").write(read(url, "SELECT * FROM t"))
    monkeypatch.delenv("SOURCE_PASSWORD")
    flags = ["--unit", "u", "--set", "stability.refits=0"]
    said = [empty.cli("init", typed), empty.cli("init", typed, "b.csv"), empty.cli("init", typed + "x")]
    said.append(empty.cli("init", f"jdbc:{typed}"))
    assert "has these tables: Order%" in said[0].err
    assert "Unknown database" in said[2].err
    root.execute("SET GLOBAL log_output = 'TABLE', general_log = 1")
    said.append(empty.cli("init", typed, "--table", "order%", *flags))
    root.execute("SET GLOBAL general_log = 0")
    assert root.execute("SELECT 1 FROM mysql.general_log WHERE argument LIKE 'SELECT * FROM%Order%'") == 1
    source = tomllib.loads(empty.config.read_text())["source"]
    assert (source["database"], source["password_env"]) == (url, "SHOP_PASSWORD")
    assert source["query"] == "SELECT * FROM `Order%` ORDER BY i"

    monkeypatch.setenv("DATABASE_URL", typed)
    said.append(empty.cli("init", typed, "--table", "Order%", "--force", *flags))
    assert 'database = "${DATABASE_URL}"' in empty.config.read_text()
    said.append(empty.shell("run", PREFECT_HOME=str(empty.folder / "prefect")))
    assert local.cli("init", "data.csv", *flags).status == 0
    local.run()
    stored = results(empty)
    assert stored["scores"] == results(local)["scores"] != []

    def fails(address, cause, *arguments):
        monkeypatch.setenv("DATABASE_URL", address)
        said.append(empty.cli("run", "--direct", *arguments))
        assert cause in said[-1].err
        assert results(empty) == stored

    fails(typed.replace("91@", "92@"), "Access denied")
    fails(typed, "'shop.gone' doesn't exist", "--set", "source.query=SELECT * FROM gone")
    fails(typed.replace("mysql://", "mysql:"), "${DATABASE_URL}: No such file")
    with cut_after(10_000, typed) as cut:
        fails(cut, "Lost connection")
    written = [path for path in empty.folder.rglob("*") if path.is_file()]
    assert [path for path in written if path.match("prefect-*.db")]
    assert not [path for path in written if b"kestrel" in path.read_bytes()]
    assert "kestrel" not in str(said) + str(empty.rows("FROM runs"))


@only("duckdb", "sqlite", "postgres")
@pytest.mark.sampled(1)
def test_init_lists_tables_and_takes_one(address, empty, monkeypatch):
    monkeypatch.setenv("PW", postgres.PASSWORD)
    address = address.replace("analyst", "analyst:${PW}")
    assert "has these tables: t\n" in empty.cli("init", address).err
    assert 'did you mean "t"' in empty.cli("init", address, "--table", "tt").err
    assert "600 records in 30 units" in empty.cli("init", address, "--table", "T", "--unit", "u").err
    assert tomllib.loads(empty.config.read_text())["source"]["database"] == address


def test_duckdb_has_the_memory_limit_and_the_files_of_its_views(read, tmp_path, monkeypatch):
    (tmp_path / "parts").mkdir()
    for name in ("parts/a.parquet", "parts/b.parquet", "private.parquet"):
        pl.DataFrame({"x": [2]}).write_parquet(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("lake.duckdb") as connection:
        connection.execute(f"CREATE VIEW a AS SELECT x, 'b' AS y FROM '{tmp_path}/parts/**/*.parquet'")
        connection.execute("CREATE VIEW b AS FROM read_parquet(['parts/b.parquet'])")
    os.chdir("parts")
    lake = str(tmp_path / "lake.duckdb")
    query = "SELECT (SELECT sum(x) FROM a), (FROM b), current_setting('memory_limit')"
    assert read(lake, query, memory="3GiB").row(0) == (4, 2, "3.0 GiB")
    with pytest.raises(InputError, match="Cannot access"):
        read(lake, f"FROM '{tmp_path}/private.parquet'")
