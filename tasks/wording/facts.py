"""The stored numbers that a unit's explanation is made from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from _ivflow.schemas.notes import AggregateNotes

TYPICAL = "close to typical"
USUAL = "close to usual"
COMBINATION = "only odd in combination"
ON_AVERAGE = "on average"

Span = tuple[float, float]


@dataclass(frozen=True)
class Cell:
    variable: str
    value: float
    """The Shapley value."""
    reading: str
    partner: str | None
    flagged: bool = False


@dataclass(frozen=True)
class Bounds:
    """A cell's interval, and what it is compared with."""

    own: Span
    typical: Span
    """The barycenter's or, with a baseline, the usual one."""
    deviation: float
    """The variable's scale, which says how many digits matter."""
    norm: str = "typical"
    """What `typical` is called, such as "usual for web-1 at 03:00"."""
    expected: Span | None = None
    expression: str | None = None
    source_column: str | None = None
    source: Span | None = None
    records: tuple[str, str] | None = None
    measured_in: str | None = None
    runners_up: Span | None = None
    """The second lowest and second highest value; only with a baseline, and for three records or more."""
    means: tuple[float, float] | None = None
    """Its own mean and the usual one; only if the mean is what stands out."""
    trimmed: tuple[int, int] = (0, 0)
    """How many values trimming set aside, below and above."""
    remark: str | None = None
    """What the order of its values shows."""
    phrase: str | None = None
    sql_filter: str | None = None
    """These two are only for a column's measure."""
    is_count: bool = False

    @property
    def is_trimmed(self) -> bool:
        return any(self.trimmed)


@dataclass(frozen=True)
class Facts:
    unit: str
    verdict: str
    distance2: float
    cutoff: float | None
    """That of the unit's verdict; for a regular unit, the mild one."""
    cells: list[Cell]
    """By falling Shapley value."""
    bounds: dict[str, Bounds] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    apart: bool = False
    stability: tuple[float, int] | None = None
    """The share of refits that flag it, and their number."""
    from_run: int | None = None
    interaction: tuple[str, str, float] | None = None
    earlier: list[tuple[int, str]] = field(default_factory=list)
    """Its last few judgments before this one, oldest first: the run, and the verdict."""
    n_records: int | None = None
    neighbours: dict[str, str] = field(default_factory=dict)
    """The units that are most like it, the nearest first, and what to call each."""
    segments: dict[str, str] | None = None
    """A sentence for each variable whose segments were searched; None without [segments]."""


def bounds_of(cell: Mapping[str, Any], notes: AggregateNotes, norm: str, measured_in: str | None) -> Bounds:
    """From a cell's rows in the tables `cells`, `intervals` and `baseline`."""
    return Bounds(
        (cell["lower"], cell["upper"]),
        (cell["usual_lower"], cell["usual_upper"]),
        cell["scale"],
        norm,
        measured_in=measured_in,
        runners_up=None if cell["second_lowest"] is None else (cell["second_lowest"], cell["second_highest"]),
        means=(cell["mean"], cell["usual_mean"]) if ON_AVERAGE in cell["reading"] else None,
        trimmed=_trimmed(cell, notes),
        remark=_remark(cell),
        is_count=cell["variable"] in notes.totals and cell["lower"] is not None and cell["lower"] % 1 == 0,
    )


def measure_bounds(row: Mapping[str, Any]) -> Bounds:
    """From a row of the table `measures`."""
    own, usual = (row["value"],) * 2, (row["usual"],) * 2
    return Bounds(own, usual, 0, "usual", phrase=row["text"], sql_filter=row["sql_filter"])


def _remark(cell: Mapping[str, Any]) -> str | None:
    if count := cell.get("unchanged"):
        return f"It has not changed for {count:,.0f} buckets, though it usually does" if count > 1 else None
    if times := cell.get("jump"):
        return f"It jumps from one record to the next, {times:,.0f} times as far as usual"
    return None


def _trimmed(cell: Mapping[str, Any], notes: AggregateNotes) -> tuple[int, int]:
    if not (notes.is_trimmed(cell["variable"]) and (count := cell["n_records"])):
        return 0, 0
    low, high = notes.definitions.trim
    # As in `trimmed_bounds`, which would take long to import.
    below, above = (math.ceil(round((count - 1) * share, 7)) for share in (low, 1 - high))
    return (below, above) if below + above < count else (0, 0)
