"""A read-only query on PostgreSQL, by psycopg itself, so that every URL that libpq takes will do."""

import re
from contextlib import closing

from _ivflow.config.address import Address
from _ivflow.errors import InputError, TransientError
from _ivflow.tasks.sources.databases.spool import Kind, Spool

_KINDS = {
    **dict.fromkeys((20, 21, 23, 1700), Kind.NUMBER),  # int8, int2, int4, numeric
    **dict.fromkeys((700, 701), Kind.FLOAT),
    16: Kind.BOOLEAN,
    1082: Kind.DATE,
    1114: Kind.TIMESTAMP,
    1184: Kind.INSTANT,
}
_SESSION = (
    "SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO'; SET LOCAL extra_float_digits = 3;"
    "SET LOCAL lock_timeout = '10s'; SET LOCAL synchronize_seqscans = off;"
    "SET LOCAL cursor_tuple_fraction = 1"
)
# Lost connection, rollback, lack of resources, a lock, shutdown.
_TRANSIENT_STATES = ("08", "40", "53", "55P03", "57P")
_TIME_OUTS = {
    "57014": "statement_timeout",
    "25P03": "idle_in_transaction_session_timeout",
    "25P04": "transaction_timeout",
}
# A failed connection has no state code, only its text.
_REFUSED = re.compile(r"FATAL|password|authentication|invalid|certificate|SSL was required")
_BUSY = re.compile(r"the database system is|too many|connection slots|terminating connection")


def from_postgres(address: Address, query: str, spool: Spool) -> None:
    try:
        import psycopg
    except ImportError:
        raise InputError("reading PostgreSQL needs psycopg", 'pip install "ivflow[postgres]"') from None
    try:
        _fetch(address, query, spool)
        return
    except (psycopg.Error, UnicodeError) as error:
        cause = address.describe(str(error).split("\nLINE ")[0].split("\nMultiple connection")[0])
        state = getattr(error, "sqlstate", None)
        unreached = isinstance(error, psycopg.OperationalError) and not state
        down = unreached and (_BUSY.search(str(error)) or not _REFUSED.search(str(error)))
    # Out here, so that the driver's error, which holds the connection's settings, is not chained to ours.
    if state in _TIME_OUTS:
        hint = f"try later, make source.query quicker, or raise {_TIME_OUTS[state]} for this user"
        raise TransientError(cause, hint)
    if down or (state or "").startswith(_TRANSIENT_STATES):
        raise TransientError(cause, "check that the server is running, or try later")
    hint = "source.query is one SELECT" if state else "check source.database and source.password_env"
    raise InputError(cause, hint)


def _fetch(address: Address, query: str, spool: Spool) -> None:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
    from psycopg.types.string import TextLoader

    url = "postgresql://" + address.location.partition("://")[2]  # without SQLAlchemy's name of a driver
    connection = psycopg.connect(
        url,
        password=address.password,
        connect_timeout=conninfo_to_dict(url).get("connect_timeout", 10),
        client_encoding="utf8",
        fallback_application_name="ivflow",
    )
    with closing(connection):  # its own `with` would commit
        connection.read_only = True
        # Every value as the server writes it: Python's types cannot hold them all.
        for info in connection.adapters.types:
            for oid in (info.oid, info.array_oid):
                connection.adapters.register_loader(oid, TextLoader)
        connection.execute(_SESSION)
        # A cursor on the server streams, and takes nothing but one query.
        with connection.cursor("ivflow") as cursor:
            cursor.execute(query.encode())
            columns = cursor.description or []
            kinds = [_KINDS.get(column.type_code, Kind.AS_IS) for column in columns]
            spool.fill([column.name for column in columns], cursor.fetchmany, kinds)
