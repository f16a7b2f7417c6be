"""`ivflow backtest`."""

import polars as pl
from rich.status import Status

from _ivflow.config.source import bucket_size
from _ivflow.errors import InputError, counted, listed
from _ivflow.flows.alerting import webhook
from _ivflow.flows.alerting.delivery import read_entries
from _ivflow.flows.alerting.message import tally
from _ivflow.flows.backtest import Night, backtest
from _ivflow.flows.request import Request
from _ivflow.tasks.store.journal import MARKS, Mark
from _ivflow.tasks.wording.story import moment
from ivflow._cli.monitoring import parse_time
from ivflow._cli.terminal import console, print_table, say, warn


def print_backtest(request: Request, start: str | None, step: str, output: str) -> None:
    try:
        step = "{}{}".format(*bucket_size(step))
    except ValueError as error:
        raise InputError(f"--step: {error}") from None
    first = parse_time(start, "--from") if start else None
    with Status("reading", console=console(stderr=True)) as status:
        replay = backtest(request, first, step, lambda done, total: status.update(f"run {done}/{total}"))
        nights = list(replay)
    if failed := [night for night in nights if night.error]:
        last = failed[-1]
        cause = f"{counted(len(failed), 'run')} would have failed, the last at {last.time}: {last.error}"
        if len(failed) == len(nights):
            raise InputError(cause)
        warn(cause)
    settings = request.settings()
    sent = [(night.time, each) for night in nights for each in night.alerts]
    if output == "json":
        bodies = ",\n".join(webhook.body(settings, each) for _, each in sent)
        print(f"[{bodies}]")
        return
    if rows := [(moment(time, step), each.alert_id, each.kind, each.text) for time, each in sent]:
        print_table(("run at", "alert", "kind", "text"), rows)
    messages = counted(sum(bool(night.alerts) for night in nights), "message")
    say(f"{counted(len(nights), 'run')} would have sent {tally([each for _, each in sent])} in {messages}.")
    _print_marked(read_entries(settings).active_marks(), nights, step)


def _print_marked(marks: list[Mark], nights: list[Night], step: str) -> None:
    """A marked incident is kept if the replay told of its entity in any of its buckets."""
    told = next(night.incidents for night in reversed(nights) if not night.error)
    start = pl.Series([nights[0].time]).dt.offset_by(f"-{step}")[0]
    marks = [each for each in marks if each.entity is not None]

    def is_kept(mark: Mark) -> bool:
        own = (each for each in told if (each.entity, each.kind) == (mark.entity, mark.kind))
        return any(each.started <= mark.through and mark.started <= each.through for each in own)

    for finding in MARKS:
        if marked := [each for each in marks if each.mark == finding and each.through >= start]:
            lost = [mark.incident_id for mark in marked if not is_kept(mark)]
            names = f": {listed(lost)}" if lost else ""
            say(
                f"Of {counted(len(marked), 'incident')} marked {finding},"
                f" it keeps {len(marked) - len(lost):,} and loses {len(lost):,}{names}."
            )
    if earlier := sum(each.through < start for each in marks):
        say(f"Before these runs, and not counted: {counted(earlier, 'marked incident')}.")
