"""Recognises running totals."""

from collections.abc import Sequence

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.records.columns import words
from _ivflow.tasks.records.increases import falls
from _ivflow.tasks.sources.findings import Proposal

_FEWEST_RISES = 20
_MOST_RESETS, _MOST_SLIPS = 0.1, 0.01  # for each rise: falls to under half, and smaller ones
_NUMBERING = {"seq", "seqno", "sequence", "serial", "index", "idx", "key", "version", "revision"}
_TICKS_A_SECOND = (1 / 86_400, 1 / 3600, 1 / 60, 1, 100, 1e3, 1e6, 1e9)


def running_totals(
    records: pl.DataFrame, names: Sequence[str], moments: pl.Series, entities: pl.Series
) -> list[str]:
    """`records` must be consecutive: taken far enough apart, any growing level only ever rises."""
    early = moments.rank("min") <= len(moments) // 16

    def slips_early(values: pl.Series) -> bool:
        """Most columns fall so often that their first records rule them out, which is quick to see."""
        _, steps = _steps(values.filter(early), moments.filter(early), entities.filter(early))
        return bool(steps["slipped"].sum() > _MOST_SLIPS * len(values))

    return [
        name
        for name in names
        if words(name)[-1] not in _NUMBERING
        and not slips_early(records[name])
        and _is_running_total(records[name], moments, entities)
    ]


def proposed(names: list[str]) -> list[Proposal]:
    if not names:
        return []
    seen = "rises like a running total" if len(names) == 1 else "rise like running totals"
    effect = "measures the increase from each reading to the next"
    return [Proposal(seen=f"{listed(names)} {seen}", key="counters", value=names, effect=effect)]


def _steps(values: pl.Series, moments: pl.Series, entities: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The readings in the order of time, and the steps from each to its entity's next."""
    total = pl.col("total")
    table = pl.DataFrame({"total": values.cast(pl.Float64), "time": moments, "entity": entities})
    table = table.filter(total.is_finite()).drop_nulls().sort("time", "total")
    steps = table.with_columns(
        before=total.shift().over("entity"),
        seconds=pl.col("time").diff().over("entity").dt.total_microseconds() / 1e6,
    ).drop_nulls()
    steps = steps.with_columns(rise=total - pl.col("before"), fell=falls(total, pl.col("before")))
    is_reset = total.is_between(0, pl.col("before") / 2)
    return table, steps.with_columns(slipped=pl.col("fell") & ~is_reset)


def _is_running_total(values: pl.Series, moments: pl.Series, entities: pl.Series) -> bool:
    table, steps = _steps(values, moments, entities)
    # Records of one time were sorted by value, so a rise among them shows nothing.
    rises = steps.filter(pl.col("rise") > 0, pl.col("seconds") > 0).height
    slips = int(steps["slipped"].sum())
    resets = int(steps["fell"].sum()) - slips
    if rises < _FEWEST_RISES or resets > _MOST_RESETS * rises or slips > _MOST_SLIPS * rises:
        return False
    return not (_is_clock(steps.filter(~pl.col("fell"))) or _numbers_records(table))


def _is_clock(steps: pl.DataFrame) -> bool:
    """Whether it always rises by the same amount, or keeps time as an uptime does."""
    rise, pace = pl.col("rise"), pl.col("rise") / pl.col("seconds")
    is_even = ((rise / rise.median() - 1).abs() < 1e-6).mean() > 0.99
    keeps_time = (((pace / ticks - 1).abs() < 0.01).mean() > 0.9 for ticks in _TICKS_A_SECOND)
    return bool(steps.select(pl.any_horizontal(is_even, *keeps_time)).item())


def _numbers_records(table: pl.DataFrame) -> bool:
    """Whether the entities draw their values from one sequence, as they do ids."""
    in_turn = (table["entity"] != table["entity"].shift()).sum() >= _FEWEST_RISES
    return in_turn and bool((table["total"].diff().drop_nulls() > 0).all())
