"""From a unit's facts to sentences."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby, islice

from _ivflow.errors import counted, listed
from _ivflow.tasks.wording.facts import COMBINATION, TYPICAL, USUAL, Bounds, Cell, Facts, Span

LEAST_SHARE = 0.1  # of the distance, for a variable after the first to count as a main one
MOST_DRIVERS = 3
IS_MAIN = f"(rank = 1 OR (rank <= {MOST_DRIVERS} AND value >= {LEAST_SHARE} * distance2))"
"""SQL, on the table `shapley`."""
RECORDS = "records: FROM assigned WHERE "
_LEAST_EASING, _LEAST_INTERACTION = 0.03, 0.25  # of the distance
_MOST_NEIGHBOURS = 3
_TITLES = {"extreme": "an extreme outlier", "mild": "a mild outlier", "regular": "regular"}


@dataclass(frozen=True)
class Line:
    variable: str
    value: float
    text: str
    details: list[str]


@dataclass(frozen=True)
class Story:
    unit: str
    headline: str
    summary: str
    lines: list[Line]
    notes: list[str]
    lead: str = ""
    """Its top variable's figures and segment, as an incident would give them."""
    neighbours: dict[str, str] = field(default_factory=dict)
    """The units that a note names as most like it, and what it calls each."""


def amount(value: float, sign: str = "") -> str:
    """A squared distance, or a share of one."""
    return f"{value:{sign},.1f}" if abs(value) < 1e9 else f"{value:{sign}.2e}"


def _drivers(facts: Facts) -> list[Cell]:
    others = [cell for cell in facts.cells[1:MOST_DRIVERS] if cell.value >= LEAST_SHARE * facts.distance2 > 0]
    return facts.cells[:1] + others


def short_text(facts: Facts) -> str:
    """For an alert. It gives the main variables' figures if `facts` has their bounds."""
    names = [cell.variable for cell in _drivers(facts)] if facts.bounds else []
    figures = [f"{described(name, facts.bounds[name])}." for name in names]
    size = [f"From {counted(facts.n_records, 'record')}."] if facts.n_records else []
    return " ".join([f"{_verdict(facts)}.", _summary(facts), *figures, *size])


def moment(bucket: datetime, every: str | None) -> str:
    return f"{bucket:%Y-%m-%d}" if every and every[-1] not in "mh" else f"{bucket:%Y-%m-%d %H:%M}"


def usual_for(entity: str, bucket: datetime | None, every: str | None, holiday: str | None = None) -> str:
    """What to call a unit's usual interval."""
    when = f" at {bucket:%H:%M}" if bucket and every and every[-1] in "mh" else ""
    if holiday:
        when += f" on {holiday}"
    elif bucket and not when:
        when = " then"
    return f"usual{'' if entity == 'all' else f' for {entity}'}{when}"


def compared(variable: str, bounds: Bounds, *, has_note: bool = False) -> str:
    """As in "cpu spans 61 to 93; usual for web-1 at 03:00 is 20 to 35". A story `has_note` on trimming."""
    own, typical = _figures(bounds.own, bounds), _figures(bounds.typical, bounds)
    could_vary = bounds.records or " to " in typical  # unlike an aggregate, which is one number
    verb = "spans" if " to " in own else "is always" if could_vary else "is"
    measure = f" {bounds.measured_in}" if bounds.measured_in else ""
    if bounds.means:
        deviation = min(bounds.deviation, abs(bounds.means[0] - bounds.means[1]))
        mean, usual = (_span((each, each), deviation) for each in bounds.means)
        verb = f"averages {mean}{measure}, against a usual {usual}, and {verb}"
    trimmed = " after trimming" if bounds.is_trimmed and (" to " not in own or not has_note) else ""
    return f"{variable} {verb} {own}{measure}{trimmed}; {bounds.norm} is {typical}".lstrip()


def described(variable: str, bounds: Bounds) -> str:
    """The comparison, and a second sentence if one record is the reason. It has no final full stop."""
    return bounds.phrase or ". ".join(
        filter(None, [compared(variable, bounds), bounds.remark or _one_record(variable, bounds)])
    )


def _one_record(variable: str, bounds: Bounds) -> str | None:
    """A sentence if one bound is far beyond the usual one, while its runner-up and the other bound are not.

    A bound strays about twice as far as the centre, so four of the centre's deviations are about usual.
    """
    if not bounds.runners_up:
        return None
    slack = max(4 * bounds.deviation, (bounds.typical[1] - bounds.typical[0]) / 4)
    for side, outward, verb in ((0, -1, "goes down to"), (1, 1, "reaches")):
        runner_up, usual = bounds.runners_up[side], bounds.typical[side]
        excess, excess_without = outward * (bounds.own[side] - usual), outward * (runner_up - usual)
        other_is_usual = abs(bounds.own[1 - side] - bounds.typical[1 - side]) <= slack
        if excess > 2 * slack and excess_without <= min(slack, excess / 4) and other_is_usual:
            value = _span((runner_up, runner_up), bounds.deviation)
            value += f" {bounds.measured_in}" if bounds.measured_in else ""
            value += " after trimming" * bounds.is_trimmed
            return f"One record accounts for this: without it, {variable} {verb} {value}"
    return None


def tell(facts: Facts, records: Mapping[str, str]) -> Story:
    """`records` has a few words on some of the records behind the bounds, by id."""
    headline = _verdict(facts)
    if facts.stability:
        share, refits = facts.stability
        headline += f"; flagged in {round(share * refits):,} of {refits:,} refits"
    main = _drivers(facts)
    easing = [cell for cell in facts.cells[:-3:-1] if cell.value < -_LEAST_EASING * facts.distance2]
    shown = [cell for cell in facts.cells if cell in main or cell.flagged or cell in easing]
    sentences, lines = facts.segments or {}, []
    for cell in shown:
        text, details = _line(cell, facts.bounds[cell.variable], records if cell in main else None)
        text += f" {sentences[cell.variable]}." if cell.variable in sentences else ""
        lines.append(Line(cell.variable, cell.value, text, details))
    lead = ""
    if main:
        top = main[0].variable
        lead = ". ".join(filter(None, [described(top, facts.bounds[top]), sentences.get(top)])) + "."
    # Similar units help only where the figures do not speak for themselves.
    is_subtle = any(cell.reading.endswith((COMBINATION, "expected", USUAL)) for cell in main[:1])
    neighbours = dict(islice(facts.neighbours.items(), _MOST_NEIGHBOURS))
    notes = _notes(replace(facts, neighbours=neighbours if is_subtle else {}), shown)
    return Story(facts.unit, headline + ".", _summary(facts), lines, notes, lead, neighbours)


def most_like(names: Iterable[str]) -> str:
    *others, last = names
    return f"Most like: {', '.join(others)} and {last}." if others else f"Most like: {last}."


def _verdict(facts: Facts) -> str:
    cutoff = "no cutoff" if facts.cutoff is None else f"cutoff {amount(facts.cutoff)}"
    return f"{facts.unit} is {_TITLES[facts.verdict]}: distance {amount(facts.distance2)}, {cutoff}"


def _reading(cell: Cell) -> str:
    return f"{COMBINATION} with {cell.partner}" if cell.reading == COMBINATION else cell.reading


def _summary(facts: Facts) -> str:
    if not facts.cells:
        return "It has no values, so nothing can be said of it."
    regular = facts.verdict == "regular"
    main = _drivers(facts)
    if regular:  # those whose lines say that they are off
        off = [cell for cell in main if cell.value >= 0 and cell.reading not in (TYPICAL, USUAL)]
        main = [cell for cell in facts.cells if cell.flagged or cell in off][:MOST_DRIVERS]
    if not main:
        return "No variable stands out."
    clauses: list[str] = []
    paired: set[tuple[str | None, str | None]] = set()
    for cell in main:
        if cell.reading == COMBINATION and (cell.partner, cell.variable) in paired:
            continue  # said already, the other way round
        if cell.reading == COMBINATION:
            paired.add((cell.variable, cell.partner))
        if cell.reading not in (TYPICAL, USUAL) or not clauses:
            clauses.append(f"{cell.variable} is {_reading(cell)}")
    return f"{'Even so, its' if regular else 'Its'} {'; its '.join(clauses)}."


def _figures(span: Span, bounds: Bounds) -> str:
    """A count is whole, and so is what is usual for it, unless that is under ten."""
    if bounds.is_count:
        middle = span[0] / 2 + span[1] / 2
        return f"{middle:,.0f}" if abs(middle) >= 10 else f"{round(middle, 1) + 0.0:g}"
    text, (lower, upper) = _span(span, bounds.deviation), span
    if span is bounds.own and " to " not in text and not math.isclose(lower, upper):
        return _span(span, upper - lower)  # bounds that differ must not read alike
    return text


def _span(span: Span, deviation: float) -> str:
    """To the second digit of the deviation, since finer differences do not matter."""
    if deviation <= 0 or not 1e-4 <= deviation < 1e9 or max(map(abs, span)) >= 1e13:
        lower, upper = (f"{bound:,.{6 if max(map(abs, span)) < 1 else 12}g}" for bound in span)
    else:
        decimals = max(1 - math.floor(math.log10(deviation)), 0)
        lower, upper = (f"{round(bound, decimals) + 0.0:,.{decimals}f}" for bound in span)
    return lower if lower == upper else f"{lower} to {upper}"


def _line(cell: Cell, bounds: Bounds, records: Mapping[str, str] | None) -> tuple[str, list[str]]:
    """A line's text, and its details."""
    if bounds.phrase:
        return f"{bounds.phrase}.", [f"{RECORDS}{bounds.sql_filter}"]
    text = compared("", bounds, has_note=True)
    if cell.value < 0 and not cell.flagged:
        return f"makes it less unusual. It {text}.", []
    reading = _reading(cell)
    text += f"; its other variables suggest {_figures(bounds.expected, bounds)}." if bounds.expected else "."
    text += f" {reading[0].upper()}{reading[1:]}."
    if sentence := bounds.remark or _one_record(cell.variable, bounds):
        text += f" {sentence}."
    if cell.value < 0:
        text += " On balance it makes the unit less unusual."
    details = []
    if bounds.expression:
        details.append(f"measured as {bounds.expression}")
        if bounds.source:
            low, high = (f"{bound:,.10g}" for bound in bounds.source)
            details[-1] += f"; in the source, {bounds.source_column} is {low} and {high} at these bounds"
    if records is not None and bounds.records:
        for side, record in zip(("lower", "upper"), bounds.records, strict=True):
            words = f" ({records[record]})" if records.get(record) else ""
            details.append(f"{side} bound: {record}{words}")
    return text, details


def _notes(facts: Facts, shown: Sequence[Cell]) -> list[str]:
    notes = []
    if rest := [cell.value for cell in facts.cells if cell not in shown]:
        subject = "The other variable adds" if len(rest) == 1 else f"The other {len(rest)} variables add"
        notes.append(f"{subject} {amount(sum(rest), '+')}.")
    if facts.n_records:
        notes.append(f"It has {counted(facts.n_records, 'record')}.")
    by_cut: dict[tuple[int, int], list[str]] = {}
    for cell in shown:
        if (bounds := facts.bounds[cell.variable]).is_trimmed:
            by_cut.setdefault(bounds.trimmed, []).append(cell.variable)
    for cut, names in by_cut.items():
        counts = {"lowest": cut[0], "highest": cut[1]}
        ends = " and ".join(f"the {f'{n:,} ' * (n > 1)}{end}" for end, n in counts.items() if n)
        notes.append(f"Trimming set aside {ends} value{'s' * (max(cut) > 1)} of {', '.join(names)}.")
    if facts.missing and facts.cells:
        missing = listed(facts.missing, 10)
        notes.append(f"It has no values for {missing}; with them, its distance could only be larger.")
    if facts.apart:
        notes.append(
            "It breaks a pattern that most units follow exactly, which makes it extreme at any distance."
        )
    if facts.interaction and abs(facts.interaction[2]) >= _LEAST_INTERACTION * facts.distance2 > 0:
        first, second, value = facts.interaction
        effect = "add more together than apart" if value > 0 else "partly account for each other"
        notes.append(f"Strongest interaction: {first} and {second} ({amount(value, '+')}), which {effect}.")
    if facts.neighbours:
        notes.append(most_like(facts.neighbours.values()))
    if facts.segments == {} and facts.n_records and facts.verdict != "regular":
        notes.append("The run did not search its segments; `ivflow segments` does that for any unit.")
    if facts.from_run:
        notes.append(f"It is measured against the model of run {facts.from_run}.")
    if facts.earlier:
        streaks = []
        for verdict, runs in groupby(facts.earlier, key=lambda run: run[1]):
            start, *later = (run_id for run_id, _ in runs)
            when = f"runs {start} to {later[-1]}" if later else f"run {start}"
            streaks.append(f"{verdict} in {when}")
        notes.append(f"Earlier: {', '.join(streaks)}.")
    return notes
