"""Follows a project's runs in the model, and checks the promises against what the views show."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ivcore._constants import STRETCHES
from tests.promises.model import Bucket, Model, length, rounded
from tests.promises.sources import Config

RECENT_BUCKETS = 3
_LEAST_BASELINE = 7  # buckets, for an entity to be scored
_ENOUGH_HISTORY = 12  # buckets, for a fault to stand out
_MARGIN = timedelta(hours=2)  # a whole day's records come this close to either end of it


@dataclass(frozen=True)
class Attempt:
    """What a run was given. A killed one may never be heard of again."""

    started_at: datetime
    records: tuple
    config: Config
    is_trial: bool

    @property
    def has_misdated_records(self):
        return any(each.is_misdated for each in self.records)


@dataclass
class Judgments:
    """What the last successful run with one size of bucket showed, and what has happened since."""

    scores: dict = field(default_factory=dict)
    cells: dict = field(default_factory=dict)
    run_id: int = 0
    mild: float = 0
    changed: set = field(default_factory=set)
    marked: list = field(default_factory=list)


class Checker:
    def __init__(self):
        self.model, self.attempts, self.views, self.last_run = Model(), [], None, 0
        self.judgments = defaultdict(Judgments)
        self.dropped, self.forgotten, self.pooled_runs = set(), set(), set()
        self.shown_run = None

    def note_mark(self, host, started):
        for each in self.judgments.values():
            each.marked.append((host, started))

    def check(self, views, forgotten=None):
        """`forgotten` has the arguments of `Model.forget`, if that was the last command."""
        self.dropped |= views.dropped
        for run in views.runs:
            if run.run_id > self.last_run:
                self._follow(run, views)
                self.last_run = run.run_id
        if forgotten:
            self._forget(views, *forgotten)
        assert views.main == views.history[self.shown_run], "main is not the last successful run"
        if self.views:
            self._check_the_past(views, forgotten)
        self._check_incidents(views)
        self.views = views

    def _follow(self, run, views):
        attempt = [each for each in self.attempts if each.started_at <= run.started_at][-1]
        config, shown = attempt.config, views.history[run.run_id]
        if attempt.is_trial:
            assert run.status == "trial"
            assert run.run_id not in {each.run_id for each in views.alerts}, "a trial raised an alert"
            model = self.model.copy()
            model.run(attempt.records, config.variables, config.every)
            _check_records(model.histories[config.every], shown, config)
            return
        if not run.has_aggregated:
            return
        history, judgments = self.model.histories[config.every], self.judgments[config.every]
        before = dict(history)
        self.model.run(attempt.records, config.variables, config.every)
        if run.status == "succeeded":
            _check_records(history, shown, config)
        judgments.changed |= {
            unit
            for unit, states in history.items()
            if len(_contents(states) | _contents(before.get(unit, [Bucket()]))) > 1
        }
        if run.status == "succeeded":
            if any("all units share one" in each for each in views.warnings):
                self.pooled_runs.add(run.run_id)
            self._check_late_records(history)
            self._check_meanings(history, views.warnings, config)
            alerts = [each for each in views.alerts if each.run_id == run.run_id]
            self._check_silences(shown, alerts, attempt)
            if not attempt.has_misdated_records:
                self._check_all_is_scored(shown, config, views.marks)
            self._check_judgments(shown, run.run_id, config)
            self.shown_run = run.run_id

    def _check_late_records(self, history):
        for unit, states in history.items():
            history[unit] = {
                state
                for state in states
                if {(each.host, each.time) for each in state.dropped} <= self.dropped
            }
            assert history[unit], f"a late record of {unit} is neither added nor listed in dropped"

    def _check_meanings(self, history, warnings, config):
        """Only the warning shows that a cell is no longer learnt from."""
        for name, count in re.findall(r'variable "(\w+)" had another meaning in (\d+)', "\n".join(warnings)):
            outdated = [
                unit
                for unit, states in history.items()
                if any(
                    variable.name == name and variable not in config.variables
                    for state in states
                    for variable, _ in state.cells
                )
            ]
            assert int(count) <= len(outdated), f"{name} has lost its history in {count} buckets"

    def _check_silences(self, shown, alerts, attempt):
        if attempt.has_misdated_records:
            return
        stored = self.model.stored(attempt.config.every)
        told = {(each.entity, each.bucket) for each in alerts if each.kind == "silent"}
        assert not told & stored.keys(), f"told as silent, although it has records: {told & stored.keys()}"
        silent = told | {(each.entity, each.bucket) for each in shown["units"] if not each.n_records}
        newest = max(bucket for _, bucket in stored)
        ahead = sorted(unit for unit in silent if unit[1] > newest)
        assert self.forgotten or not ahead, f"silent after the newest record: {ahead}"

    def _check_all_is_scored(self, shown, config, marks):
        stored, due = self.model.stored(config.every), defaultdict(set)
        for (host, start), state in stored.items():
            others = [bucket for entity, bucket in stored if entity == host]
            has_start = start > min(others) or state.records[0].time <= start + _MARGIN
            has_end = start < max(others) or state.records[-1].time >= start + length(config.every) - _MARGIN
            if has_start and has_end and any(variable in config.variables for variable, _ in state.cells):
                due[host].add(start)
        for host, starts in due.items():
            unscored = starts - {each.bucket for each in shown["scores"] if each.entity == host}
            marked = [each for each in marks if (each.entity, each.mark) == (host, "real")]
            learnt = [
                start for start in starts if not any(each.started <= start <= each.through for each in marked)
            ]
            assert not unscored or len(learnt) < _LEAST_BASELINE, f"{host} has no score in {sorted(unscored)}"

    def _check_judgments(self, shown, run_id, config):
        last, cells = self.judgments[config.every], _cells(shown)
        scores = {(each.entity, each.bucket): each for each in shown["scores"]}
        stored = self.model.stored(config.every)
        for unit in last.scores.keys() & stored.keys():
            (host, bucket), before, now = unit, last.scores[unit], scores.get(unit)
            if unit in last.changed:
                is_corrected = any(
                    cells[unit].get(name, cell) != cell for name, cell in last.cells[unit].items()
                )
                is_stale = is_corrected and now and now.scored_in <= last.run_id
                assert not is_stale, f"{before.unit} has other values, and keeps its score"
            elif now != before:
                assert now, f"{before.unit} has lost its score"
                later = sum(
                    entity == host and start > bucket for entity, start in scores.keys() & stored.keys()
                )
                has_turned = later < RECENT_BUCKETS and before.verdict == "regular" != now.verdict
                is_marked = any(entity == host and bucket >= started for entity, started in last.marked)
                was_pooled = before.scored_in in self.pooled_runs
                may_change = has_turned or is_marked or was_pooled or config.mild != last.mild
                assert may_change, f"{before} became {now}"
                assert now.scored_in == run_id, f"{before} became {now}, which does not name this run"
        self.judgments[config.every] = Judgments(scores, cells, run_id, config.mild)

    def _forget(self, views, hosts, start, end, every):
        self.model.forget(hosts, start, end, every)
        for size, judgments in self.judgments.items():
            for unit in list(judgments.scores):
                if Bucket() in self.model.histories[size].get(unit, ()):
                    del judgments.scores[unit]
        self.forgotten |= {each.unit for each in self.views.main["units"] - views.main["units"]}

    def _check_the_past(self, views, forgotten):
        assert set(self.views.alerts) <= set(views.alerts), "an alert has changed or gone"
        for run_id in self.views.history.keys() & views.history.keys():
            before, now = self.views.history[run_id], views.history[run_id]
            gone = {each.unit for each in before["units"] - now["units"]} if forgotten else set()
            for view, rows in before.items():
                expected = {each for each in rows if each.unit not in gone}
                assert now[view] == expected, (
                    f"history.{view} of run {run_id}: {sorted(now[view] ^ expected)}"
                )

    def _check_incidents(self, views):
        peaks = {each.incident_id: each for each in views.behind_incidents if each.is_peak}
        for row in views.behind_incidents:
            assert row.variable or row.unit in self.forgotten, f"no judgment is behind {row}"
        for each in views.incidents:
            if each.kind == "outlier" and each.peak_unit not in self.forgotten:
                assert each.incident_id in peaks, f"incident_units lacks the peak of {each}"
                peak = peaks[each.incident_id]
                assert (peak.variable, peak.distance2) == (each.top_variable, each.distance2), (
                    f"{each}: {peak}"
                )

    def can_tell_a_fault(self, host, config):
        """Whether a fault in the host's cpu must raise an alert, if it comes in the next bucket."""
        usual = [
            max(each.cpu for each in state.records)
            for (entity, _), state in self.model.stored(config.every).items()
            if entity == host and config.variables[0] in dict(state.cells)
        ]
        faults = 1 + sum(
            each > 2 * min(usual) for each in usual
        )  # in a fifth of the stretches, they are usual
        is_marked = host in {each.entity for each in self.views.marks}
        return len(usual) >= _ENOUGH_HISTORY and min(len(usual), STRETCHES) >= 5 * faults and not is_marked

    def check_fault_is_told(self, host, bucket):
        (unit,) = (
            each.unit for each in self.views.main["units"] if (each.entity, each.bucket) == (host, bucket)
        )
        is_told = any(each.unit == unit and each.is_told for each in self.views.behind_incidents)
        assert is_told, f"no alert tells of the fault in {unit}"


def _contents(states):
    return {(each.records, each.cells) for each in states}


def _cells(shown):
    units, cells = {each.unit: (each.entity, each.bucket) for each in shown["units"]}, defaultdict(dict)
    for each in shown["intervals"]:
        cells[units[each.unit]][each.variable] = rounded(each.lower, each.upper, each.average)
    return cells


def _check_records(history, shown, config):
    """Leaves each bucket of `history` with those of its states that the run shows."""
    counts, cells = {(each.entity, each.bucket): each.n_records for each in shown["units"]}, _cells(shown)
    names = {each.name for each in config.variables}
    for unit in sorted(history.keys() | counts.keys()):
        found = counts.get(unit, 0), {name: cell for name, cell in cells[unit].items() if name in names}
        allowed = {
            each: (len(each.records), each.shown(config.variables)) for each in history.get(unit, [Bucket()])
        }
        history[unit] = {state for state, expected in allowed.items() if expected == found}
        assert history[unit], f"{unit} shows {found}, and not one of {list(allowed.values())}"
        # No promise says whether a removed variable still shows, but that may tell two states apart.
        alike = {
            each for each in history[unit] if {name for (name, *_), _ in each.cells} == cells[unit].keys()
        }
        history[unit] = alike or history[unit]
