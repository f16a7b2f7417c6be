"""`ivflow backtest`."""

from rich.status import Status

from _ivflow.config.source import bucket_size
from _ivflow.errors import InputError, counted
from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from _ivflow.tasks.wording.story import moment
from ivflow._cli.monitoring import parse_time
from ivflow._cli.terminal import console, print_table, say, warn


def print_backtest(request: Request, start: str | None, step: str) -> None:
    try:
        step = "{}{}".format(*bucket_size(step))
    except ValueError as error:
        raise InputError(f"--step: {error}") from None
    first = parse_time(start, "--from")[0] if start else None
    with Status("reading", console=console(stderr=True)) as status:
        nights = list(
            backtest(request, first, step, lambda done, total: status.update(f"run {done}/{total}"))
        )
    if failed := [night for night in nights if night.error]:
        last = failed[-1]
        cause = f"{counted(len(failed), 'run')} would have failed, the last at {last.time}: {last.error}"
        if len(failed) == len(nights):
            raise InputError(cause)
        warn(cause)
    rows = [
        (moment(night.time, step), each.alert_id, each.kind, each.text)
        for night in nights
        for each in night.alerts
    ]
    if rows:
        print_table(("run at", "alert", "kind", "text"), rows)
    messages = counted(sum(bool(night.alerts) for night in nights), "message")
    say(f"{counted(len(nights), 'run')} would have sent {counted(len(rows), 'alert')} in {messages}.")
