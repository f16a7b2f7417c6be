"""The things that happen to a monitored source, to its config and to its store, and a random life of them."""

import random
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context

import ivflow
from tests.fleet import day
from tests.promises.checks import Attempt, Checker
from tests.promises.model import DAYS, RECORDS_A_DAY, Record, bucket_of, by_unit, length
from tests.promises.sources import KEEP_RUNS, Config, Load, torn
from tests.promises.views import read_views
from tests.support import Project

FIRST_DAYS = 21
HOSTS = ("web-0", "web-1", "web-2")
_NEW_HOST = "web-3"
_HOURS = range(1, 24, 24 // RECORDS_A_DAY)
_STAGES = ("ingest", "aggregate", "latent", "baseline", "fit", "detect", "explain", "monitor")
_MISDATED = "misdated"
_CHANGES = {}


def live(folder, source, seed, steps):
    """Takes so many random steps, and checks the promises after each. `source` is `Files` or `Database`."""
    life = Life(folder, source, seed)
    try:
        life.run()
        for _ in range(steps):
            life.step()
    except BaseException as error:
        error.add_note("\n".join([f"{source.__name__}, seed {seed}:", *life.log]))
        raise
    return life


def change(weight):
    """Registers a change. It says what it did, or gives None if it is not possible now."""

    def register(method):
        _CHANGES[method] = weight
        return method

    return register


class Life:
    def __init__(self, folder, source, seed):
        self.project, self.source, self.seed = Project(folder), source(folder), seed
        self.chance, self.checker, self.config = random.Random(seed), Checker(), Config()
        self.hosts, self.now, self.loads, self.log = list(HOSTS), day(0), {}, []
        self.planned, self.fault, self.killed, self.seconds = [], None, False, 1.0
        self.first_day, self.numbers = day(0), iter(range(10**6))
        self._put("dump", self._advance(24 * (FIRST_DAYS - 4)))
        for _ in range(4):
            self.new_day()

    def step(self):
        """A change or two, and then a run, a killed run or a trial."""
        # Where a kill falls is up to the clock, so each step has a generator of its own.
        chance = self.chance = random.Random(f"{self.seed} {len(self.log)}")
        self.log.append(f"{len(self.log) + 1:4}.")
        planned = self.planned.pop(0) if self.planned else None
        self._change(planned)
        if not self.fault and chance.random() < 0.5:
            self.log[-1] += ";"
            self._change()
        ending = 1 if self.fault else chance.random()
        if ending < 0.12 and not self.killed:
            self.kill()
        elif 0.12 <= ending < 0.22:
            self.trial()
        else:
            self.run()

    def _change(self, planned=None):
        done = planned and planned(self)
        while not done:
            done = self.chance.choices(list(_CHANGES), list(_CHANGES.values()))[0](self)
        self.log[-1] += f" {done}"

    def run(self):
        self._start(self.config)
        started = time.monotonic()
        self.project.run()
        self.seconds, self.killed = time.monotonic() - started, False
        self._check()
        if self.fault:
            self.checker.check_fault_is_told(*self.fault)
            self.fault = None

    def trial(self):
        override, edit = self.chance.choice(
            [
                ('variables.cpu="cpu * 100"', {"cpu_factor": 100}),
                ('variables.disk="disk"', {"has_disk": True}),
                ("aggregate.trim=[0.001, 0.999]", {"is_trimmed": True}),
                ("detect.mild=0.5", {"mild": 0.5}),
            ]
        )
        self.log[-1] += f"; a trial with {override}"
        self._start(replace(self.config, **edit), is_trial=True)
        self.project.run(override)
        self._check()

    def kill(self):
        processes = get_context("forkserver")  # so that the kill falls in the work and not in the imports
        processes.set_forkserver_preload(
            ["_ivflow.flows.launch", "scipy.special", *(f"_ivflow.tasks.stages.{each}" for each in _STAGES)]
        )
        self._start(self.config)
        process = processes.Process(target=ivflow.run, args=[self.project.config], kwargs={"direct": True})
        process.start()
        process.join(seconds := self.chance.uniform(0.1, 1.3) * self.seconds)
        process.kill()
        process.join()
        self.log[-1] += f"; killed after {seconds:.2f} s" if process.exitcode else "; a kill came too late"
        assert process.exitcode in (0, -9)
        self.killed = True
        self._check()

    def _start(self, config, is_trial=False):
        self.source.write(self.loads, self.config)
        self._configure()
        started_at = datetime.now(UTC).replace(tzinfo=None)
        self.checker.attempts.append(Attempt(started_at, self._records(), config, is_trial))

    def _configure(self):
        self.project.configure(self.config.text(self.source.place))

    def _check(self, forgotten=None):
        self.checker.check(read_views(self.project.database), forgotten)

    def _command(self, *arguments):
        self._configure()
        finished, command = self.project.cli(*arguments), f"ivflow {' '.join(map(str, arguments))}"
        assert finished.status == 0, f"{command}: {finished.err}"
        return command

    def _records(self):
        return tuple(each for load in self.loads.values() for each in load.records)

    def _record(self, host, moment):
        cpu = 20 * (int(host[-1]) + 1) * self.chance.gauss(1, 0.04)
        values = cpu, self.chance.gauss(50, 1), self.chance.gauss(70, 2)
        return Record(moment, host, *(round(each, 2) for each in values))

    def _between(self, start, end, hosts):
        moments = (start + timedelta(hours=each) for each in range((end - start) // timedelta(hours=1)))
        return [self._record(host, each) for each in moments if each.hour in _HOURS for host in hosts]

    def _advance(self, hours=None, hosts=None):
        """The records of so many more hours, or else of the rest of the day."""
        start, self.now = self.now, self.now + timedelta(hours=hours or 24 - self.now.hour)
        return self._between(start, self.now, hosts or self.hosts)

    def _put(self, name, records):
        self.loads[name] = Load(tuple(records), self.config.temp_column)
        return f"{name} ({_span(records)})"

    def _add(self, kind, records):
        return self._put(f"{kind}-{next(self.numbers):03}", records)

    def _some_load(self, least=1):
        """More often a recent one, since the store treats those apart."""
        names = [
            name for name, load in self.loads.items() if len(load.records) >= least and name != _MISDATED
        ]
        names = names[-3:] if self.chance.random() < 0.5 else names
        return self.chance.choice(names) if names else None

    def _rewrite(self, name, records):
        self.loads[name] = self.loads[name]._replace(records=tuple(records))

    def _can_lose(self, name):
        """A source must have records, and the column that the config names."""
        return any(
            len(load.records) >= RECORDS_A_DAY and load.temp_column == self.config.temp_column
            for other, load in self.loads.items()
            if other not in (name, _MISDATED)
        )

    @change(10)
    def new_day(self):
        hosts = self.chance.sample(
            self.hosts, len(self.hosts) - (bool(self.log) and self.chance.random() < 0.1)
        )
        return f"new: {self._add('day', self._advance(hosts=sorted(hosts)))}"

    @change(3)
    def new_hours(self):
        return f"new: {self._add('hours', self._advance(self.chance.choice([6, 12, 18, 30])))}"

    @change(8)
    def overwrite(self):
        self.loads.pop("today", None)
        return f"overwritten: {self._put('today', self._advance(self.chance.choice([12, 24, 24])))}"

    @change(4)
    def new_fault(self):
        host, records = self.chance.choice(self.hosts), self._advance() if self.now.hour else []
        bucket, factor = self.now, self.chance.choice([3, 5, 8])
        records += [
            each._replace(cpu=each.cpu * factor) if each.host == host else each for each in self._advance()
        ]
        is_ordinary = self.config.every == "1d" and _MISDATED not in self.loads
        if is_ordinary and self.checker.can_tell_a_fault(host, self.config):
            self.fault = host, bucket
        return f"new, with a fault in {host}: {self._add('day', records)}"

    @change(7)
    def late_record(self):
        days = (self.now - day(0)).days
        number = self.chance.randrange(days - 3 if self.chance.random() < 0.5 else 0, days)
        moment = day(number) + timedelta(
            hours=self.chance.choice([each for each in range(24) if each not in _HOURS])
        )
        host = self.chance.choice(self.hosts)
        if any(
            (each.host, each.time) == (host, moment)
            for past in self.checker.attempts
            for each in past.records
        ):
            return None
        return f"late for {host}: {self._add('late', [self._record(host, moment)])}"

    @change(2)
    def backfill(self):
        if _NEW_HOST not in self.hosts and self.chance.random() < 0.5:
            self.hosts.append(_NEW_HOST)
            return f"a new host: {self._add('backfill', self._between(day(0), self.now, [_NEW_HOST]))}"
        end, self.first_day = self.first_day, self.first_day - timedelta(2)
        return f"older days: {self._add('backfill', self._between(self.first_day, end, self.hosts))}"

    @change(7)
    def correct(self):
        records = list(self.loads[name := self._some_load()].records)
        old, column = (
            records[place := self.chance.randrange(len(records))],
            self.chance.choice(["cpu", "temp", "disk"]),
        )
        records[place] = old._replace(
            **{column: round(getattr(old, column) + self.chance.uniform(0.5, 3), 2)}
        )
        self._rewrite(name, records)
        return f"corrected in {name}: {column} of {old.host} at {old.time}"

    @change(2)
    def withdraw_record(self):
        records = list(self.loads[name := self._some_load(least=2)].records)
        gone = records.pop(self.chance.randrange(len(records)))
        self._rewrite(name, records)
        return f"removed from {name}: {gone.host} at {gone.time}"

    @change(7)
    def cut(self):
        records = self.loads[name := self._some_load(least=2)].records
        if not self._can_lose(name):
            return None
        place = self.chance.randrange(1, len(records))
        self._rewrite(name, left := self.chance.choice([records[:place], records[place:]]))
        line = (
            torn(records[place], self.chance)
            if left == records[:place] and self.chance.random() < 0.5
            else ""
        )
        self.loads[name] = self.loads[name]._replace(torn_line=line)
        return f"cut: {name}, leaving {_span(left)}" + (line and f' and "{line}"')

    @change(3)
    def rename(self):
        name, new = self._some_load(), f"{self.chance.choice(['archived', 'old'])}-{next(self.numbers):03}"
        self.loads[new] = self.loads.pop(name)
        return f"renamed: {name} to {new}"

    @change(9)
    def delete(self):
        name = next(iter(self.loads)) if self.chance.random() < 0.4 else self._some_load()
        if name == _MISDATED or not self._can_lose(name):
            return None
        return f"deleted: {name} ({_span(self.loads.pop(name).records)})"

    @change(3)
    def double(self):
        name = self._some_load()
        copy = f"double-{next(self.numbers):03}"
        self.loads[copy] = self.loads[name]._replace(batch=copy)

        def remove(self):
            return self._can_lose(copy) and self.loads.pop(copy, None) and f"deleted: {copy}"

        self.planned += [None] * self.chance.randrange(3) + [remove]
        return f"loaded twice: {name} as {copy}"

    @change(3)
    def misdate(self):
        if self.planned or _MISDATED in self.loads:
            return None
        start = bucket_of(self.now, "1d") + self.chance.choice([8, 30, 30, -200]) * length(self.config.every)
        records = self._between(start, start + timedelta(1), self.chance.choice([self.hosts, self.hosts[:1]]))

        def remove(self):
            del self.loads[_MISDATED]
            return "deleted: the misdated file"

        self.planned += [None] * self.chance.randrange(2) + [remove, Life.new_fault]
        return f"new: {self._put(_MISDATED, [each._replace(is_misdated=True) for each in records])}"

    def _edit(self, **values):
        """Half of the edits are undone a few steps later."""
        before = {key: getattr(self.config, key) for key in values}
        self.config = replace(self.config, **values)

        def undo(self):
            self.config = replace(self.config, **before)
            return f"config, back to: {before}"

        if self.chance.random() < 0.5 or "every" in values:
            self.planned += [None] * self.chance.randrange(4) + [undo]
        return f"config: {values}"

    @change(8)
    def edit_config(self):
        config = self.config
        key, value = self.chance.choice(
            [
                (
                    "cpu_factor",
                    self.chance.choice([each for each in (1, 2, 10) if each != config.cpu_factor]),
                ),
                ("has_disk", not config.has_disk),
                ("is_trimmed", not config.is_trimmed),
                ("mild", 2.5 - config.mild),
            ]
        )
        return self._edit(**{key: value})

    @change(2)
    def change_every(self):
        every = self.chance.choice([each for each in DAYS if each != "1d"])
        whole = [
            each
            for each in by_unit(self._records(), every).values()
            if len(each) >= RECORDS_A_DAY * DAYS[every]
        ]
        if self.planned or self.config.every != "1d" or len(whole) < 3 * len(HOSTS):
            return None
        return self._edit(every=every)

    @change(2)
    def rename_column(self):
        """In the files from now on, or in all of them. A table has one name for it."""
        column = "temperature" if self.config.temp_column == "temp" else "temp"
        self.config = replace(self.config, temp_column=column)
        if self.chance.random() < 0.5:
            return f"the column is now {column}; {self.new_day()}"
        self.loads = {name: load._replace(temp_column=column) for name, load in self.loads.items()}
        return f"the column is now {column} in all files"

    @change(3)
    def mark(self):
        views = self.checker.views
        if views.marks and self.chance.random() < 0.5:
            chosen = self.chance.choice(views.marks)
            done = self._command("unmark", chosen.incident_id)
        elif incidents := [each for each in views.incidents if each.kind == "outlier"]:
            chosen = self.chance.choice(incidents)
            done = self._command(
                "mark", chosen.incident_id, self.chance.choice(["real", "expected", "new-normal"])
            )
        else:
            return None
        self._check()
        self.checker.note_mark(chosen.entity, chosen.started)
        return f"{done}, which is {chosen.entity} from {chosen.started}"

    @change(3)
    def forget(self):
        start = day(self.chance.randrange((self.now - day(0)).days + 1))
        last, host = start + timedelta(self.chance.randrange(3)), self.chance.choice([None, *self.hosts])
        done = self._command(
            "forget", "--from", start.date(), "--to", last.date(), *(["--entity", host] if host else [])
        )
        self._check(([host] if host else self.hosts, start, last + timedelta(1), self.config.every))
        return done

    @change(2)
    def prune(self):
        done = self._command("prune", "--set", f"store.keep_runs={self.chance.randrange(2, KEEP_RUNS)}")
        self._check()
        return done


def _span(records):
    return f"{len(records)} from {records[0].time:%F %H}h to {records[-1].time:%F %H}h"
