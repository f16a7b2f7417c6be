"""`ivflow segments`."""

from _ivflow.config.settings import Settings
from _ivflow.tasks.stages.segments.on_demand import segments_of
from ivflow._cli.terminal import print_rows, print_table, say, warn

_HEADER = ("rank", "segment", "share", "value", "usual", "records")


def print_segments(settings: Settings, name: str, variable: str | None, run: int | None, output: str) -> None:
    answers, usual = segments_of(settings, name, variable, run, warn)
    if output != "table":
        print_rows(answers.segments.columns, answers.segments.iter_rows(), output)
        return
    unit = answers.summaries["unit"][0]
    entity = "".join(unit.rpartition(" / ")[:2]) if settings.source.time else ""
    say(f"{unit}, against {', '.join(each.removeprefix(entity) for each in sorted(usual))}")
    for each, text in answers.summaries.select("variable", "text").rows():
        say(f"\n{each}: {text}.")
        found = answers.segments.filter(variable=each)
        if found.height:
            rows = [
                (rank, segment, None if share is None else f"{share:.0%}", *figures)
                for rank, segment, share, *figures in found.select(*_HEADER[:-1], "n_records").rows()
            ]
            print_table(_HEADER, rows, right=["share"])
        for rank, condition in found.select("rank", "sql_filter").rows():
            say(f"The records of {rank}: FROM assigned WHERE {condition}")
