"""Nightly runs on a fleet in which real faults are mixed with everything that can go wrong with time."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.fleet import MONITORED, day, machines, scaled
from tests.receiver import receiver

CONFIG = MONITORED.replace('"1d"', '"6h"') + '[alerts]\nnotify_env = ["HOOK"]\nresolved = true\n'
BUCKET, FIRST_NIGHT, KEPT_FILES = timedelta(hours=6), 14, 18
AHEAD, LATE, NEW, RETIRED, BRIEF, DELAYED_ONCE = (f"web-{number}" for number in range(6))
SKEW, LAG = {AHEAD: timedelta(hours=8)}, {LATE: timedelta(days=1)}
time, host = pl.col("time"), pl.col("host")


@dataclass(frozen=True)
class Fault:
    """Its times are true ones, whatever the entity's clock says."""

    kind: str
    entity: str
    start: datetime
    end: datetime = datetime.max

    @property
    def where(self):
        return (host == self.entity) & time.is_between(self.start, self.end, closed="left")

    def is_on_time(self, night, moment):
        """Whether that run came after `moment`, and no earlier one came two buckets after its records."""
        arrival = moment + LAG.get(self.entity, timedelta())
        return arrival < day(night) and day(night - 1) < arrival + 2 * BUCKET


def fleet(nights, entities, rng):
    """The records, each with the time at which it `arrives`, and the faults in them."""
    last = FIRST_NIGHT + nights
    records = machines(last, entities, seed=rng.integers(1000))
    born = FIRST_NIGHT + nights // 4
    records = records.filter(~host.is_in([NEW, BRIEF]) | (time >= day(born)))
    faults = [Fault("silent", RETIRED, day(born + 1.5)), Fault("silent", BRIEF, day(born + 3))]
    others = [f"web-{number}" for number in range(6, entities)]
    turns = [AHEAD, LATE, *others]
    for number, night in enumerate(range(FIRST_NIGHT, last - 4)):  # one a night, of each entity in turn
        start, kind = day(night) + BUCKET * int(rng.integers(4)), ("outlier", "silent")[rng.random() < 0.3]
        end = start + BUCKET * int(rng.integers(2, 6))
        faults.append(Fault(kind, turns[number % len(turns)], start, end))
    faults.append(Fault("outlier", NEW, day(last - 3), day(last - 2.5)))
    for each in faults:
        records = scaled(records, each.where, 3) if each.kind == "outlier" else records.filter(~each.where)

    # One file that comes a night late is a fault of the data, which is over when the file is there.
    delayed = Fault("silent", DELAYED_ONCE, day(born + 5), day(born + 6))
    lag = host.replace_strict(LAG, default=timedelta()) + delayed.where.cast(int) * timedelta(days=1)
    records = records.with_columns(time + host.replace_strict(SKEW, default=timedelta()), arrives=time + lag)
    for night in range(FIRST_NIGHT + 1, last, 6):
        stamps = [[day(night + 5.3)], [datetime(2038, 1, 19)] * 2, [datetime(1970, 1, 1)]][night // 6 % 3]
        stray = records.filter(host == str(rng.choice(others))).head(len(stamps))
        records = records.vstack(stray.with_columns(time=pl.Series(stamps), arrives=day(night - 0.5)))
    return records, [*faults, delayed]


def simulate(project, hook, nights, entities, seed):
    rng = np.random.default_rng(seed)
    records, faults = fleet(nights, entities, rng)
    project.configure(CONFIG)
    last, night_of = FIRST_NIGHT + nights, {}
    for night in range(1, last + 1):
        arrived = records.filter(pl.col("arrives").is_between(day(night - 1), day(night), closed="left"))
        project.write(arrived.drop("arrives"), f"{night:03}.csv")
        (project.folder / f"{night - KEPT_FILES:03}.csv").unlink(missing_ok=True)
        if night >= FIRST_NIGHT:
            hook.down = rng.random() < 0.2 and night < last
            night_of[project.run().run_id] = night

    alerts = project.sql("FROM alerts").to_dicts()
    assert all(each["delivered"] for each in alerts)
    sent = Counter(name for each in hook.messages for name in re.findall(r"Alert (\w+);", each["message"]))
    assert set(sent.values()) == {1}
    wrong = []

    def take(fault, moment, **wanted):
        """The first alert of that sort which is on time."""
        for each in alerts:
            if wanted.items() <= each.items() and fault.is_on_time(night_of[each["run_id"]], moment):
                alerts.remove(each)
                return each
        wrong.append(f"not told on time: {wanted} of {fault}")
        return None

    for fault in faults:
        opening = take(fault, fault.start, kind=fault.kind, entity=fault.entity)
        if not opening:
            continue
        ends = [e for e in alerts if (e["kind"], e["incident_id"]) == ("resolved", opening["incident_id"])]
        if fault.end == datetime.max:  # it ends when the entity counts as retired
            ends = ends[:1]
            alerts = [each for each in alerts if each not in ends]
        elif ends or "now over" not in opening["text"]:
            take(fault, fault.end, kind="resolved", incident_id=opening["incident_id"])
    wrong += [f"told on {day(night_of[each['run_id']]):%m-%d}: {each['text']}" for each in alerts]
    assert not wrong, "\n".join(wrong)


@pytest.mark.slow
@pytest.mark.parametrize(("nights", "entities"), [(15, 10), (90, 50)])
def test_each_fault_and_its_end_are_told_once_on_time_and_nothing_else(empty, monkeypatch, nights, entities):
    with receiver() as hook:
        monkeypatch.setenv("HOOK", hook.url)
        simulate(empty, hook, nights, entities, seed=0)
