"""A query on MySQL, MariaDB, or any other database that SQLAlchemy has a dialect for."""

import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from _ivflow.config.address import Address
from _ivflow.errors import InputError, TransientError
from _ivflow.tasks.sources.databases.spool import Kind, Readers, Spool

MYSQL = ("mysql", "mariadb")
_PACKAGES = {"pymysql": '"ivflow[mysql]"', "psycopg": '"ivflow[postgres]"', "MySQLdb": "mysqlclient"}
_PACKAGES |= {"mysql": "mysql-connector-python", "snowflake": "snowflake-sqlalchemy"}
_SELECT = re.compile(
    r"(?is)(?>\s|\(|(--|#)[^\n]*|/\*(?!M?!).*?\*/)*(select|with)\b(?!.*\binto\s+(out|dump)file)"
)
_YES = ("true", "1", "yes", "on")
_KINDS = dict.fromkeys((0, 1, 2, 3, 8, 9, 13, 16, 246), Kind.NUMBER)  # integers, YEAR, BIT and DECIMAL
_KINDS |= {4: Kind.FLOAT, 5: Kind.FLOAT, 7: Kind.INSTANT, 10: Kind.DATE, 12: Kind.TIMESTAMP}
_BIT, _IN_DIGITS = 16, 128  # a type, and the flag that it has if it is computed, as by max()
# MySQL's codes for too many connections, shutdown, locks, KILL, time-outs, and no or a lost connection.
_TRANSIENT = (1040, 1053, 1203, 1205, 1213, 1317, 1927, 1969, 3024, 2002, 2003, 2006, 2013)


@contextmanager
def connected(address: Address) -> Iterator[sa.Connection]:
    """A connection that is never committed. Whatever goes wrong on it is raised without the password."""
    connection = None
    try:
        with _engine(address).connect() as connection:
            yield connection
        return
    except ImportError as error:
        package = _PACKAGES.get(module := str(error.name).partition(".")[0], module)
        raise InputError(f"reading {address.name} needs {module}", f"pip install {package}") from None
    except sa.exc.NoSuchModuleError:
        package = _PACKAGES.get(address.kind, f"sqlalchemy-{address.kind}")
        hint = f"check the URL's start, or install its SQLAlchemy dialect, usually by: pip install {package}"
        raise InputError(f'"{address.kind}" is not a kind of database that ivflow reads', hint) from None
    except (sa.exc.SQLAlchemyError, ValueError, TypeError, RuntimeError, OSError) as error:
        code, *words = getattr(error, "orig", error).args or [type(error).__name__]
        cause = address.describe(str(words[0] if words and isinstance(code, int) else code))
        may_pass = code in _TRANSIENT or getattr(error, "connection_invalidated", False)
    # Out here, so that the driver's error, which holds the connection's settings, is not chained to ours.
    if may_pass:
        raise TransientError(cause, "check that the server is running, or try later")
    hint = "source.query is one SELECT" if connection else "check source.database and source.password_env"
    raise InputError(cause, hint)


def _engine(address: Address) -> sa.Engine:
    try:
        url = sa.make_url(address.location).set(password=address.password)
    except (sa.exc.ArgumentError, ValueError):  # whose message quotes the URL
        raise InputError("source.database is not a URL such as mysql://user@host:3306/name") from None
    options: dict[str, Any] = {}
    if url.drivername in (*MYSQL, "mysql+pymysql", "mariadb+pymysql"):
        url = url.set(drivername="mysql+pymysql")
        options = {"password": address.password.encode()} if address.password else {}  # not Latin-1
        names = [key for key in url.query if key.startswith("ssl")]
        options |= _tls({key[4:].replace("-", "_"): str(url.query[key]) for key in names})
        url = url.difference_update_query(names)
    return sa.create_engine(url, poolclass=sa.NullPool, connect_args=options)


def _tls(options: dict[str, str]) -> dict[str, Any]:
    """From the URL's `ssl_*` options. SQLAlchemy reads some and PyMySQL others, and drops the former."""
    mode = options.get("mode", "").upper()
    on = {key for key, value in options.items() if value.lower() in _YES}
    if mode in ("DISABLED", "PREFERRED") or "disabled" in on or not options:
        return {"ssl_disabled": mode == "DISABLED" or "disabled" in on}
    context = ssl.create_default_context(cafile=options.get("ca"), capath=options.get("capath"))
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # which MySQL's own certificates fail
    declines_host = {"verify_identity", "check_hostname"} & options.keys() - on or mode == "VERIFY_CA"
    has_authority = options.keys() & {"ca", "capath"}
    is_verified = has_authority or "VERIFY" in mode or on & {"verify_cert", "verify_identity"}
    context.check_hostname = bool(is_verified and not declines_host)
    context.verify_mode = ssl.CERT_REQUIRED if is_verified else ssl.CERT_NONE
    if "cert" in options:
        context.load_cert_chain(options["cert"], options.get("key"), options.get("key_password"))
    return {"ssl": context}


def _instants(connection: sa.Connection, query: str) -> list[int]:
    """The places of the columns whose times follow the session's zone, as those of FROM_UNIXTIME do."""
    rows = []
    with suppress(sa.exc.DBAPIError):  # not every query can be a subquery
        for zone in ("+01:00", "+00:00"):
            connection.exec_driver_sql(f"SET time_zone = '{zone}'")
            first = f"SELECT * FROM (\n{query.rstrip().rstrip(';')}\n) AS source_rows LIMIT 1"
            rows.append(connection.execution_options(no_parameters=True).exec_driver_sql(first).first() or ())
    pairs = enumerate(zip(*rows, strict=False)) if len(rows) == 2 else ()
    times = ((place, a, b) for place, (a, b) in pairs if isinstance(a, datetime) and isinstance(b, datetime))
    return [place for place, a, b in times if a - b == timedelta(hours=1)]


def from_server(address: Address, query: str, spool: Spool, *, has_timezone: bool = False) -> None:
    if not _SELECT.match(query):
        raise InputError(f"{address.name}: the query is not a single SELECT", "source.query may only read")
    with connected(address) as connection:
        instants = []
        if address.kind in MYSQL:
            connection.exec_driver_sql("SET SESSION TRANSACTION READ ONLY")
            instants = _instants(connection, query) if has_timezone else []
            connection.exec_driver_sql("SET time_zone = '+00:00', lock_wait_timeout = 10")
        driver: Any = connection.connection.driver_connection
        if as_text := connection.dialect.driver == "pymysql":
            driver.decoders = {}  # every value as the server writes it: Python's types cannot hold them all
        result = connection.execution_options(stream_results=True, no_parameters=True).exec_driver_sql(query)
        names, stream = list(result.keys()), driver._result if as_text else None
        fields = stream.fields if stream else []  # PyMySQL has the flags nowhere else
        kinds = [_KINDS.get(each.type_code, Kind.AS_IS) for each in fields]
        kinds = [Kind.INSTANT if i in instants else kind for i, kind in enumerate(kinds)]
        bits = {i: each.flags & _IN_DIGITS for i, each in enumerate(fields) if each.type_code == _BIT}
        readers: Readers = {i: int if in_digits else int.from_bytes for i, in_digits in bits.items()}
        try:
            spool.fill(names, result.fetchmany, kinds, readers)
        finally:
            if stream and stream.unbuffered_active:  # hang up, or PyMySQL would read all the remaining rows
                stream.unbuffered_active = False
                connection.invalidate()
