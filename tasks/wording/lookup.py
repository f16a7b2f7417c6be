"""What a name on the command line means: a unit, an entity, or an entity's bucket at some time."""

from contextlib import suppress
from difflib import get_close_matches

from _ivflow import duck
from _ivflow.config.baseline import period
from _ivflow.config.source import bucket_size
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.store import archive
from _ivflow.tasks.store.database import format_version

_INTERVALS = {"m": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month", "q": "quarter", "y": "year"}


def _rows(connection: duck.Connection, table: str, run_id: int) -> str:
    return f"FROM {archive.by_run(table, archive.exists(connection))} WHERE run_id = {run_id}"


def find_entity(connection: duck.Connection, run_id: int, name: str) -> str | None:
    """The entity with buckets that `name` means, whatever its letter case."""
    if format_version(connection) < 2:
        return None
    units = _rows(connection, "units", run_id)
    query = f"SELECT DISTINCT entity {units} AND bucket NOT NULL AND lower(entity) = lower(?)"
    found: list[str] = [entity for (entity,) in connection.execute(query, [name]).fetchall()]
    return name if name in found else found[0] if len(found) == 1 else None


def bucket_holding(connection: duck.Connection, run_id: int, name: str) -> str | None:
    """For `web-1 / 2025-03-01 03:17`. A day means its farthest bucket."""
    whose, _, time = name.rpartition(" / ")
    if not (entity := find_entity(connection, run_id, whose or "all")):
        return None
    with suppress(ValueError):
        start, end = period(time)
        ((every,),) = connection.sql(
            f"SELECT config ->> '$.source.every' FROM runs WHERE run_id = {run_id}"
        ).fetchall()
        count, unit = bucket_size(every)
        found = connection.execute(
            f"SELECT unit FROM (SELECT unit, bucket {_rows(connection, 'units', run_id)} AND entity = $1)"
            f" LEFT JOIN (FROM history.scores WHERE run_id = {run_id}) s USING (unit, bucket)"
            f" WHERE bucket + INTERVAL {count} {_INTERVALS[unit]} > $2 AND (bucket < $3 OR bucket <= $2)"
            " ORDER BY rank LIMIT 1",
            [entity, start, end],
        ).fetchall()
        if not found:
            raise InputError(f'run {run_id} has no records of "{entity}" at {time}')
        return str(found[0][0])
    return None


def _refuse_unscored(connection: duck.Connection, run_id: int, unit: str) -> None:
    if format_version(connection) < 2:
        return
    for complete, count in connection.execute(
        f"SELECT complete, n_records {_rows(connection, 'units', run_id)} AND unit = ?", [unit]
    ).fetchall():
        why = "it is silent, with no values" if count == 0 else "its entity is too new for a baseline"
        why = why if complete else "its bucket is not complete"
        raise InputError(f'run {run_id} did not score "{unit}": {why}')


def find_unit(connection: duck.Connection, run_id: int, name: str) -> str:
    """The unit that `name` means: itself, the bucket that holds its time, or the only one spelt alike."""
    units = _rows(connection, "verdicts", run_id)
    if connection.sql(f"SELECT 1 {units} AND unit = {duck.text(name)}").fetchall():
        return name
    _refuse_unscored(connection, run_id, name)
    if holder := bucket_holding(connection, run_id, name):
        return find_unit(connection, run_id, holder)
    query = f"SELECT unit {units} ORDER BY jaro_winkler_similarity(lower(unit), lower(?)) DESC, rank LIMIT 50"
    near: list[str] = [unit for (unit,) in connection.execute(query, [name]).fetchall()]
    if (
        len(same := [unit for unit in near if plain(unit).replace(" ", "") == plain(name).replace(" ", "")])
        == 1
    ):
        return same[0]
    close = same or get_close_matches(name, near, n=3) or near[:1]
    raise InputError(
        f'run {run_id} has no unit "{name}"',
        "did you mean " + " or ".join(f'"{unit}"' for unit in close) + "?",
    )
