"""Chooses the [source] keys that the user did not give: how to read the files, and what makes a unit."""

import shlex
from collections.abc import Callable, Iterable
from typing import Any

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.findings import Proposal, distinct
from _ivflow.tasks.sources.inference.layout import find_layout
from _ivflow.tasks.sources.inference.proposals import proposals
from ivflow._init import guesses
from ivflow._init.sample import Sample, are_times
from ivflow._init.suggestions import Keys, suggestions

FEWEST_UNITS = 5
_MOST_ROUNDS = 4  # one guess can bring another to light, as long form does a metric's unit


class Choices:
    """Changes `keys` in place. `source` validates them as they then are, and `survey` reads the files."""

    def __init__(
        self, keys: dict[str, Any], source: Callable[[], Source], survey: Callable[[Source], Sample]
    ) -> None:
        self._keys, self._source, self._survey = keys, source, survey
        self.adopted: list[Proposal] = []
        self.suggested = False
        """Whether `init` chose the unit, and not the user."""
        self.alternatives: list[str] = []
        """Other flags that would have given units."""

    def adopt(self, found: Iterable[Proposal]) -> bool:
        before = len(self.adopted)
        for each in found:
            if self._keys.get(each.key) != (merged := each.merged(self._keys.get(each.key))):
                self._keys[each.key] = merged
                self.adopted.append(each)
        return len(self.adopted) > before

    def choose(self) -> Sample:
        # These keys are valid only beside `time`, so they are held back until that is chosen.
        waiting: Keys = {
            key: self._keys.pop(key) for key in ("every", "timezone", "delay") if key in self._keys
        }
        sample = self._survey(self._source())
        for _ in range(_MOST_ROUNDS):
            seen = proposals(sample.surveys, sample.source)
            found = distinct(
                [*guesses.prometheus_metrics(sample, seen), *guesses.time_columns(sample), *seen]
            )
            if not self.adopt([*found, *guesses.missing_words(sample)]):
                break
            sample = self._survey(self._source())
        self._choose_bounds(sample)
        self._choose_units(sample, wants_time=bool(waiting))
        self._keys |= waiting
        if (source := self._source()).time_parts != sample.source.time_parts and len(source.time_parts) > 1:
            return self._survey(source)
        sample.regroup(source)
        return sample

    def _choose_bounds(self, sample: Sample) -> None:
        """Not for records, in which one sensor may well read below another throughout."""
        source = sample.source
        has_rows_for_units = all(sample.cells(name).is_unique().all() for name in source.unit[:1])
        if source.kind == "intervals" or not (source.kind or source.time or not has_rows_for_units):
            for proposal in guesses.numbered_bounds(sample):
                if source.unit or _is_intervals(sample, source.model_copy(update={"bounds": proposal.value})):
                    self.adopt([proposal])

    def _choose_units(self, sample: Sample, *, wants_time: bool) -> None:
        source = sample.source.model_copy(update={"bounds": self._keys.get("bounds", {})})
        if isinstance(source.time, str):
            for names in guesses.times_in_parts(sample):
                if plain(source.time) in map(plain, names):
                    seen = f'"{source.time}" is only part of the time'
                    self.adopted.append(
                        Proposal(seen=seen, key="time", value=names, effect="reads all of it")
                    )
                    self._keys["time"] = names
                    break
        if source.time:
            return
        if source.unit:
            is_too_few = (
                len(source.unit) == 1
                and 0 < sample.cells(source.unit[0]).drop_nulls().n_unique() < FEWEST_UNITS
            )
            timed = (
                [each for each in suggestions(sample) if "time" in each] if wants_time or is_too_few else []
            )
            timed.sort(
                key=lambda each: list(map(plain, each.get("unit", ()))) != list(map(plain, source.unit))
            )
            if timed:
                self._keys |= timed[0] | {"unit": source.unit}
                self.suggested = True
        elif wants_time or not _is_intervals(sample, source):
            found = [each for each in suggestions(sample) if "time" in each or not wants_time]
            if not found:
                raise InputError(
                    "no column puts the records into at least 7 groups of several",
                    "name one or more with --unit, or a column of timestamps with --time",
                )
            self._keys |= found[0]
            self.suggested, self.alternatives = True, list(map(_flags, found[1:4]))


def _flags(keys: Keys) -> str:
    pairs = (
        (key, each) for key, value in keys.items() for each in ([value] if isinstance(value, str) else value)
    )
    return " ".join(f"--{key} {shlex.quote(each)}" for key, each in pairs)


def _is_intervals(sample: Sample, source: Source) -> bool:
    if source.kind:
        return source.kind == "intervals"
    try:
        layout = find_layout(sample.surveys, sample.columns, source)
    except InputError:  # no bounds
        return False
    if layout.variable:
        return True
    if layout.unit:
        labels = sample.cells(layout.unit[0])
        return int(labels.is_unique().sum()) * 2 > len(labels)
    # No column names the rows. With times, or mostly single values, they are records all the same.
    is_timed = any(
        are_times(sample.cells(name), source) for name, why in layout.left_out.items() if why != "an id"
    )
    return (
        4 * len(layout.pairs) > len(layout.measures)
        and not is_timed
        and not any(guesses.times_in_parts(sample))
    )
