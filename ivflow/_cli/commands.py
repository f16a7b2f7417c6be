"""The commands and their flags. Each loads what it needs when it runs, so that `--help` is instant."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from _ivflow.errors import InputError
from _ivflow.flows.graph import NAMES
from ivflow import _cli
from ivflow._cli.terminal import ending_at_once, note, print_rows, print_table, print_traceback, say

if TYPE_CHECKING:
    from _ivflow.config.settings import Settings

app = typer.Typer(
    help="Find the unusual groups in your records, and say why.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

STAGE_LIST = f"The stages, in order: {', '.join(NAMES)}."
CONFIG = Path("ivflow.toml")
Config = Annotated[Path, Option("--config", "-c", metavar="FILE", help="The config file.")]
All = Annotated[Path | None, Option("--all", metavar="FOLDER", help="Every config in this folder and below.")]
Direct = Annotated[bool, Option("--direct", help="Run the same stages without Prefect, which is quicker.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a setting, as in detect.mild=0.8.")
]
From = Annotated[
    str | None, Option("--from", metavar="STAGE", help="Rerun this stage and those downstream of it.")
]
To = Annotated[str | None, Option("--to", metavar="STAGE", help="Run no stage listed after this one.")]
Only = Annotated[str | None, Option("--only", metavar="STAGE", help="Rerun this stage and run no other.")]
Run = Annotated[int | None, Option("--run", metavar="N", help="Default: the latest successful run.")]
Force = Annotated[bool, Option("--force", help="Rerun stages even if they are up to date.")]
Entities = Annotated[
    list[str] | None, Option("--entity", metavar="NAME", help="Only this entity's buckets; may be repeated.")
]
Since = Annotated[str | None, Option(metavar="TIME", help="With --from or --force: redo no earlier bucket.")]
Until = Annotated[str | None, Option(metavar="TIME", help="With --from or --force: redo no later bucket.")]
Incident = Annotated[str, Argument(metavar="INCIDENT", help="Its id, or that of its alert or event.")]
Entity = Annotated[str, Argument(metavar="ENTITY", help="As in the view units.")]
Format = Literal["table", "csv", "json"]
Output = Annotated[Format, Option("--format", help="json is one array of objects.")]
Variable = Annotated[str | None, Option("--variable", metavar="NAME", help="Only for this variable.")]


class FailOn(StrEnum):
    OUTLIERS = "outliers"
    NEW_OUTLIERS = "new-outliers"
    ALERTS = "alerts"
    EXTREME = "extreme"
    WARNINGS = "warnings"


def _settings(config: Path, overrides: list[str] | None = None) -> "Settings":
    from _ivflow.config.loading import load_settings

    return load_settings(config, overrides or ())


def _refuse_both(config: Path, folder: Path | None) -> None:
    if folder and config != CONFIG:
        raise InputError("--all cannot be combined with --config")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ivflow {version('ivflow')}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    # Prefect still stores its logs. On the terminal they would repeat ours, with tracebacks.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    sys.excepthook = print_traceback


@app.command()
def demo(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="Default: ivflow-demo, ivflow-fleet or ivflow-shops.")
    ] = None,
    config: Annotated[
        Path, Option("--config", "-c", metavar="FILE", help="The config's name in DIR.")
    ] = CONFIG,
    direct: Direct = False,
    fleet: Annotated[
        bool, Option("--fleet", help="A year of 200 servers, in place of the catalogue.")
    ] = False,
    shops: Annotated[
        bool, Option("--shops", help="Five shops' payments, with an alert and its cause.")
    ] = False,
) -> None:
    """Generate data with planted oddities, by default a music catalogue, and find them."""
    from ivflow._demo import FLEET, MUSIC, SHOPS

    if fleet and shops:
        raise InputError("--fleet cannot be combined with --shops")
    chosen, name = (FLEET, "fleet") if fleet else (SHOPS, "shops") if shops else (MUSIC, "demo")
    folder = folder or Path(f"ivflow-{name}")
    path = chosen.write(folder, config)
    note(chosen.describe(folder))
    run(config=path, direct=direct)
    if fleet:
        note("\nThe whole year, as `ivflow incidents` lists it:")
        incidents(path)
    if shops:
        from _ivflow.flows.alerting.delivery import read_entries

        for alert in read_entries(_settings(path)).alerts[-1:]:
            say("\nThe alert:\n" + alert.text.replace(". ", ".\n"))
    note(f"\nnext: open {path.with_name('report.html')}, or: ivflow explain {chosen.to_explain} -c {path}")


_FILES_HELP = "The source files, a quoted glob, a folder, or a database's file or URL."
_UNIT_HELP = "The column that names a unit; repeat it for several."
_TIME_HELP = "Make units of this column's time buckets; repeat it for a time in parts."
_EVERY_HELP = "The buckets' size, such as 15m, 1h, 1d, 1w, 1mo, 1q or 1y."
_HOLIDAYS_HELP = "Allow for the holidays of US, DE-BY or a file of dates; may be repeated."
_SET_HELP = "A setting to write, as in source.sheet=2."


@app.command()
def init(
    files: Annotated[list[str], Argument(metavar="FILE", help=_FILES_HELP)],
    table: Annotated[str | None, Option(metavar="NAME", help="The database's table or view to read.")] = None,
    query: Annotated[str | None, Option(metavar="SQL", help="A SELECT to run on the database.")] = None,
    unit: Annotated[list[str] | None, Option(metavar="COL", help=_UNIT_HELP)] = None,
    time: Annotated[list[str] | None, Option(metavar="COL", help=_TIME_HELP)] = None,
    every: Annotated[str | None, Option(metavar="SIZE", help=_EVERY_HELP)] = None,
    holidays: Annotated[list[str] | None, Option(metavar="CODE", help=_HOLIDAYS_HELP)] = None,
    recipe: Annotated[str | None, Option(metavar="NAME", help="Start from a ready config: spotify.")] = None,
    overrides: Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help=_SET_HELP)] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing config.")] = False,
    config: Config = CONFIG,
) -> None:
    """Look at your data, and write a config for it."""
    from ivflow._init import initialise

    columns = time[0] if time and len(time) == 1 else time
    given = {"query": query, "unit": unit, "time": columns, "every": every}
    source = {key: value for key, value in given.items() if value}
    initialise(config, files, source, overrides or (), recipe, holidays or (), table, force=force, say=note)
    note(f"wrote {config}; next: ivflow run" + ("" if config == CONFIG else f" -c {config}"))


@app.command(epilog=STAGE_LIST)
def run(
    config: Config = CONFIG,
    from_stage: From = None,
    to_stage: To = None,
    only: Only = None,
    force: Force = False,
    overrides: Overrides = None,
    direct: Direct = False,
    fail_on: Annotated[
        list[FailOn] | None, Option(help="Exit with status 3 if there are any; may be repeated.")
    ] = None,
    no_alerts: Annotated[bool, Option("--no-alerts", help="Neither send alerts nor use them up.")] = False,
    folder: All = None,
    jobs: Annotated[
        int | None, Option(metavar="N", min=1, help="With --all: runs at once. Default: the cores, up to 4.")
    ] = None,
    entities: Entities = None,
    since: Since = None,
    until: Until = None,
) -> None:
    """Run the stages that are out of date, and list the outliers."""
    from _ivflow.flows.request import Request

    _refuse_both(config, folder)
    narrowed = tuple(entities or ()), since, until
    stages = from_stage, to_stage, only, force
    request = Request(config, tuple(overrides or ()), *stages, not no_alerts, *narrowed)
    job = _cli.running.Job(request, direct, fail_on or ())
    if exit_status := _cli.run_all.run_all(folder, job, jobs) if folder else _cli.running.run_one(job):
        raise typer.Exit(exit_status)


@app.command(epilog=STAGE_LIST)
def plan(
    config: Config = CONFIG,
    from_stage: From = None,
    to_stage: To = None,
    only: Only = None,
    force: Force = False,
    overrides: Overrides = None,
) -> None:
    """Say which stages a run would compute, and why."""
    from _ivflow.flows.launch import preview
    from _ivflow.flows.request import Request

    request = Request(config, tuple(overrides or ()), from_stage, to_stage, only, force)
    rows = [(step.stage.name, step.action, why) for step, why in preview(request)]
    print_table(("stage", "action", "reason"), rows)


@app.command()
def explain(
    unit: Annotated[str, Argument(metavar="UNIT", help='A unit, an entity, or "ENTITY / any time".')],
    run: Run = None,
    config: Config = CONFIG,
) -> None:
    """Say why a unit is, or is not, unusual."""
    _cli.explanation.explain(_settings(config), unit, run)


@app.command()
def segments(
    unit: Annotated[str, Argument(metavar="UNIT", help='A unit, flagged or not, or "ENTITY / any time".')],
    variable: Annotated[
        str | None, Option(metavar="NAME", help="Default: the unit's leading variables.")
    ] = None,
    output: Output = "table",
    run: Run = None,
    config: Config = CONFIG,
) -> None:
    """Say which part of a unit changed, and how to select its records."""
    _cli.segments.print_segments(_settings(config), unit, variable, run, output)


_OUTPUT_HELP = "Default: report.path, or else report.html; with --all, the folder FOLDER/reports."


@app.command()
def report(
    output: Annotated[Path | None, Option("--output", "-o", metavar="PATH", help=_OUTPUT_HELP)] = None,
    run: Run = None,
    config: Config = CONFIG,
    folder: All = None,
) -> None:
    """Write the results as one HTML file that works offline."""
    from _ivflow.tasks.report import write_report
    from ivflow._cli.report_all import report_all

    _refuse_both(config, folder)
    if folder and run is not None:
        raise InputError("--all cannot be combined with --run", "each monitor numbers its own runs")
    if folder:
        raise typer.Exit(report_all(folder, output or folder / "reports"))
    settings = _settings(config)
    target = output or settings.report_path
    write_report(settings, target, run)
    say(f"wrote {os.path.relpath(target)}")


@app.command()
def serve(config: Config = CONFIG, folder: All = None) -> None:
    """Run on the config's schedule, until stopped."""
    from _ivflow.flows.serve.serving import serve_folder, serve_schedule

    _refuse_both(config, folder)
    if folder:
        serve_folder(folder, note)
    else:
        serve_schedule(config, note)


@app.command()
def status(
    folder: Annotated[Path, Argument(metavar="[FOLDER]", help="Its subfolders count too.")] = Path(),
    output: Output = "table",
) -> None:
    """Give a line for each monitor in a folder. Exit with status 1 if one is broken."""
    _cli.status.print_status(folder, output)


@app.command()
def incidents(config: Config = CONFIG) -> None:
    """List what is going on, what went on before, and what is muted."""
    _cli.monitoring.list_incidents(_settings(config))


@app.command()
def mute(
    entity: Entity,
    variable: Variable = None,
    until: Annotated[str | None, Option(metavar="TIME", help="A time, or a duration such as 3d.")] = None,
    note: Annotated[str | None, Option(metavar="TEXT", help="Why.")] = None,
    config: Config = CONFIG,
) -> None:
    """Send no alerts about an entity, or with `all` about any."""
    _cli.monitoring.mute(_settings(config), entity, variable, until, note)


@app.command()
def unmute(entity: Entity, variable: Variable = None, config: Config = CONFIG) -> None:
    """Send alerts about an entity again."""
    _cli.monitoring.unmute(_settings(config), entity, variable)


@app.command()
def mark(
    incident: Incident,
    finding: Annotated[
        str, Argument(metavar="real|expected|new-normal|false-alarm", help="What it turned out to be.")
    ],
    note: Annotated[str | None, Option(metavar="TEXT", help="What was found.")] = None,
    config: Config = CONFIG,
) -> None:
    """Say what an incident turned out to be."""
    _cli.monitoring.mark(_settings(config), incident, finding, note)


@app.command()
def unmark(incident: Incident, config: Config = CONFIG) -> None:
    """Take an incident's mark back."""
    _cli.monitoring.unmark(_settings(config), incident)


@app.command()
def alerts(
    test: Annotated[bool, Option("--test", help="Send a trial message to each destination.")] = False,
    config: Config = CONFIG,
) -> None:
    """List the alerts and their delivery."""
    command = _cli.monitoring.send_trial if test else _cli.monitoring.list_alerts
    command(_settings(config))


@app.command()
def backtest(
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="The first run. Default: 30 steps back.")
    ] = None,
    step: Annotated[str, Option(metavar="SIZE", help="The time between runs.")] = "1d",
    overrides: Overrides = None,
    config: Config = CONFIG,
    output: Annotated[
        Literal["table", "json"], Option("--format", help="json is one array of what a webhook would get.")
    ] = "table",
) -> None:
    """Replay past nights, and list the alerts that they would have sent."""
    from _ivflow.flows.request import Request

    _cli.backtest.print_backtest(Request(config, tuple(overrides or ())), start, step, output)


@app.command()
def runs(config: Config = CONFIG) -> None:
    """List the runs that are kept."""
    _cli.store.print_runs(_settings(config).database_path)


@app.command()
def diff(
    runs: Annotated[
        list[int] | None,
        Argument(metavar="[A B]", help="Two runs. B defaults to the latest, A to the one before."),
    ] = None,
    config: Config = CONFIG,
) -> None:
    """Show which outliers changed between two runs."""
    _cli.store.print_diff(_settings(config).database_path, runs or ())


@app.command()
def prune(config: Config = CONFIG, overrides: Overrides = None) -> None:
    """Remove the runs beyond store.keep_runs, and give their disk space back."""
    _cli.store.prune_store(_settings(config, overrides))


@app.command()
def forget(
    entities: Entities = None,
    start: Annotated[str | None, Option("--from", metavar="TIME", help="No earlier bucket.")] = None,
    end: Annotated[
        str | None, Option("--to", metavar="TIME", help="No later bucket; a day is included.")
    ] = None,
    config: Config = CONFIG,
) -> None:
    """Remove stored buckets. Those that the source still has come back with the next run."""
    _cli.store.forget(_settings(config), entities or (), start, end)


@app.command()
def check(config: Config = CONFIG) -> None:
    """Look for damage in the database and its folder. The exit status is 1 if there is any."""
    _cli.store.check_store(_settings(config))


@app.command()
def sql(
    query: Annotated[str, Argument(metavar="QUERY", help='For example "from outliers".')],
    output: Output = "table",
    config: Config = CONFIG,
) -> None:
    """Query the results. The database is never changed."""
    from _ivflow.tasks.store.reader import user_query

    with ending_at_once(), user_query(_settings(config).database_path, query) as relation:
        print_rows(relation.columns, iter(relation.iter_rows()), output)
