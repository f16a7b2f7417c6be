"""Kills alerting runs at random moments. `benchmarks/alerts.py` does it 100 times."""

import random
import re
import subprocess
import time

import polars as pl

from tests.fleet import MONITORED, day, during, machines
from tests.receiver import receiver
from tests.support import Project


def kill_nightly(folder, nights):
    """Each night another host is silent. Counts the killed runs, those that stored alerts, and repeats."""
    records = machines(days=20 + nights + 1, hosts=nights + 2, hours=6)
    records = records.filter(
        ~pl.any_horizontal(during(f"web-{night}", 20 + night) for night in range(nights + 1))
    )
    project = Project(folder).configure(MONITORED + '[alerts]\nnotify_env = ["HOOK"]\n[store]\nkeep_runs = 2')
    chance, killed, duration = random.Random(0), 0, None
    with receiver() as hook:
        for night in range(nights + 1):
            project.write(records.filter(pl.col("time") < day(21 + night)))
            started, process = time.monotonic(), project.spawn("run", "--direct", HOOK=hook.url)
            try:  # the first half is imports and stages, whose kills tests/crashes.py covers
                process.communicate(timeout=duration and chance.uniform(0.5, 1.1) * duration)
                duration = time.monotonic() - started
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
                killed, duration = killed + 1, duration * 1.02  # or the kills might never reach the sending
        assert project.shell("run", "--direct", HOOK=hook.url).status == 0
    heard = [name for message in hook.messages for name in re.findall(r"Alert (\w+);", message["message"])]
    titles = " ".join(message["title"] for message in hook.messages)
    counted = sum(map(int, re.findall(r"(\d+) (?:alert|resolved)", titles)))
    stored = project.rows(
        "SELECT entity, alert_id, delivered FROM alerts WHERE kind = 'silent' ORDER BY bucket"
    )
    assert [(entity, delivered) for entity, _, delivered in stored] == [
        (f"web-{night}", True) for night in range(nights + 1)
    ]
    everything = project.column("SELECT alert_id FROM alerts")
    assert set(heard) <= set(everything)
    assert counted >= len(everything)  # a long message only counts its last alerts
    return killed, project.value("SELECT count(DISTINCT run_id) FROM alerts"), counted - len(everything)
