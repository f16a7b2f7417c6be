"""What a name on the command line means: a unit, an entity, or an entity's bucket at some time."""

from contextlib import suppress
from difflib import get_close_matches

from _ivflow import duck
from _ivflow.config.baseline import period
from _ivflow.config.source import bucket_size
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.store import ledger

_INTERVALS = {"m": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month", "q": "quarter", "y": "year"}


def find_entity(connection: duck.Connection, run_id: int, name: str) -> str | None:
    """The entity with buckets that `name` means, whatever its letter case."""
    units = ledger.rows_of("units", run_id)
    query = f"SELECT DISTINCT entity FROM {units} WHERE bucket NOT NULL AND lower(entity) = lower(?)"
    found: list[str] = duck.column(connection, query, [name])
    return name if name in found else found[0] if len(found) == 1 else None


def bucket_holding(connection: duck.Connection, run_id: int, name: str) -> str | None:
    """For `web-1 / 2025-03-01 03:17`. A day means its farthest bucket."""
    label, _, time = name.rpartition(" / ")
    if not (entity := find_entity(connection, run_id, label or "all")):
        return None
    with suppress(ValueError):
        start, end = period(time)
        query = f"SELECT config ->> '$.source.every' FROM runs WHERE run_id = {run_id}"
        count, unit = bucket_size(duck.scalar(connection, query))
        found = connection.execute(
            f"SELECT unit FROM (SELECT unit, bucket FROM {ledger.rows_of('units', run_id)} WHERE entity = $1)"
            f" LEFT JOIN (FROM history.scores WHERE run_id = {run_id}) s USING (unit, bucket)"
            f" WHERE bucket + INTERVAL {count} {_INTERVALS[unit]} > $2 AND (bucket < $3 OR bucket <= $2)"
            " ORDER BY distance2 DESC LIMIT 1",
            [entity, start, end],
        ).fetchall()
        if not found:
            raise InputError(f'run {run_id} has no records of "{entity}" at {time}')
        return str(found[0][0])
    return None


def _refuse_unscored(connection: duck.Connection, run_id: int, unit: str) -> None:
    for complete, count in connection.execute(
        f"SELECT complete, n_records FROM {ledger.rows_of('units', run_id)} WHERE unit = ?", [unit]
    ).fetchall():
        why = "it is silent, with no values" if count == 0 else "its entity is too new for a baseline"
        why = why if complete else "its bucket is not complete"
        raise InputError(f'run {run_id} did not score "{unit}": {why}')


def find_unit(connection: duck.Connection, run_id: int, name: str) -> str:
    """The unit that `name` means: itself, the bucket that holds its time, or the only one spelt alike."""
    units = ledger.rows_of("verdicts", run_id)
    if connection.sql(f"SELECT 1 FROM {units} WHERE unit = {duck.text(name)}").fetchall():
        return name
    _refuse_unscored(connection, run_id, name)
    if holder := bucket_holding(connection, run_id, name):
        return find_unit(connection, run_id, holder)
    likeness = "jaro_winkler_similarity(lower(unit), lower(?))"
    query = f"SELECT unit FROM {units} ORDER BY {likeness} DESC, rank LIMIT 50"
    near: list[str] = duck.column(connection, query, [name])
    same = [unit for unit in near if plain(unit).replace(" ", "") == plain(name).replace(" ", "")]
    if len(same) == 1:
        return same[0]
    close = same or get_close_matches(name, near, n=3) or near[:1]
    hint = "did you mean " + " or ".join(f'"{unit}"' for unit in close) + "?"
    raise InputError(f'run {run_id} has no unit "{name}"', hint if close else "it has no scored units left")
