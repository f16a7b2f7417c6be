"""The alerts that asd's last 15 days would have given, what the replay costs, and alerts under kills."""

from datetime import timedelta

import polars as pl

import ivflow
from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from benchmarks import labelled
from benchmarks.measure import IVFLOW, measure, ratio
from tests.lost_alerts import kill_nightly


def _replay(folder):
    records, labels = pl.read_parquet(labelled.LABELLED / "asd.parquet"), labelled.labels_of("asd")
    folder.mkdir()
    records.write_parquet(source := folder / "asd.parquet")
    config = labelled.start(folder, source, "--unit", "entity", "--time", "time", "--every", "1h")
    first = records["time"].min() + timedelta(days=30)
    together = measure([IVFLOW, "backtest", "--from", f"{first:%Y-%m-%d}"], folder).seconds
    nights, apart = list(backtest(Request(config), first, "1d")), 0
    for night in nights:
        records.filter(pl.col("time") < night.time).write_parquet(source)
        apart += measure([IVFLOW, "run", "--direct"], folder).seconds
    ratio(f"backtest of {len(nights)} nights", together, apart, "the separate runs")
    told = set(ivflow.sql("SELECT alert_id, text FROM alerts", config).rows())
    print("they match:", told == {(each.alert_id, each.text) for night in nights for each in night.alerts})

    _score("init's config", nights[-1], first, labels)
    for level in (0.8, 0.6):
        *_, last = backtest(Request(config, (setting := f"detect.mild={level}",)), first, "1d")
        _score(setting, last, first, labels)


def _score(name, night, first, labels):
    incidents = pl.DataFrame([each.model_dump() for each in night.incidents]).filter(
        pl.col("through") >= first
    )
    events = labels.drop_nulls("event")
    hits = incidents.join(events, "entity").filter(pl.col("bucket").is_between("started", "through"))
    weeks = labels["entity"].n_unique() * (night.time - first) / timedelta(weeks=1)
    print(
        f"{name}: {incidents.height} incidents, {incidents.height / weeks:.1f} per server-week;"
        f" real: {hits['incident_id'].n_unique() / incidents.height:.0%};"
        f" events found: {hits['event'].n_unique() / events['event'].n_unique():.0%}",
        flush=True,
    )


def main(folder):
    _replay(folder / "asd")
    killed, stored, repeated = kill_nightly(folder / "kills", 140)
    print(
        f"{killed} of 141 nightly runs were killed, and {stored} stored alerts: none lost,"
        f" {repeated} repeated"
    )
