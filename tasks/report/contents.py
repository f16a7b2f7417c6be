"""Decides what goes in the report, so that it stays under 10 MB."""

from dataclasses import dataclass

import polars as pl

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import counted
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.report.account import Account, read_account
from _ivflow.tasks.report.annotations import new_levels, read_holidays
from _ivflow.tasks.report.cells import read_drivers, read_segments
from _ivflow.tasks.report.details import Details, read_details
from _ivflow.tasks.report.figure import Figure
from _ivflow.tasks.report.overview import overview
from _ivflow.tasks.report.packing import fitting, pack
from _ivflow.tasks.report.plotted import read_plotted
from _ivflow.tasks.report.present import Present
from _ivflow.tasks.report.previous import Previous, read_previous
from _ivflow.tasks.report.sections import CHANGES
from _ivflow.tasks.report.series import read_series
from _ivflow.tasks.report.timeline import Timeline, read_timeline, stretches
from _ivflow.tasks.store.journal import Entries
from _ivflow.tasks.store.results import ShownResults
from ivcore.plots import variable_colors

# Bytes, once packed; the runtime takes 0.9 MB more. With a time column, the first three are cut to `_SHARE`.
_INDEX_BUDGET = 2_500_000
_OVERVIEW_BUDGET = 1_500_000
_DETAILS_BUDGET = 4_300_000
_SHARE = 0.6
_INCIDENTS_BUDGET = 400_000
_MAP_BUDGET = 300_000
_SERIES_BUDGET = 2_600_000
# If not all regular units can be explained, a few will do.
_MANY_REGULAR, _FEW_REGULAR = 1500, 200
_MOST_LASTING = 300


@dataclass(frozen=True)
class OverTime:
    timeline: Timeline
    incidents: pl.DataFrame
    """The first of the timeline's, each with a text if its peak has one. `now` is that of `latest_unit`."""
    map_rows: pl.DataFrame
    series: dict[str, str]
    holidays: pl.DataFrame
    levels: pl.DataFrame
    trimmed: list[str]
    """The variables whose bounds are not their extremes."""


@dataclass(frozen=True)
class Contents:
    settings: Settings
    """Today's, which may not be the run's."""
    entries: Entries
    account: Account
    previous: Previous | None
    total: int
    extreme: int
    mild: int
    index: pl.DataFrame
    """The listed units, outliers first and then by distance: unit, verdict, distance2, change, variables,
    segments, and with a time column entity and bucket."""
    variables: list[str]
    """Those of the run's model."""
    colors: dict[str, str]
    details: Details
    overview: list[Figure]
    over_time: OverTime | None
    left_out: list[str]


def read_contents(
    connection: duck.Connection, settings: Settings, results: ShownResults, entries: Entries
) -> Contents:
    run_id = results.run_id
    account, plotted = read_account(connection, run_id), read_plotted(results)
    scores = plotted.scores.sort(pl.col("verdict") == "regular", -pl.col("distance2"), "unit")
    explanation, source, timeline = plotted.explanation, account.config["source"], None
    colors = variable_colors(explanation.variables)
    if source["time"]:
        present = Present(connection, run_id, entries, settings.source.now())
        timeline = read_timeline(results, scores, source["every"], present)
    share, left_out = _SHARE if timeline else 1, []

    listed = scores.head(int(share * _INDEX_BUDGET) // 10)
    drivers = read_drivers(connection, run_id, listed)
    index = _index(listed, drivers, account, timeline).join(
        read_segments(connection, run_id), "unit", "left", maintain_order="left"
    )
    index = fitting(index, int(share * _INDEX_BUDGET))
    if account.output("explain"):
        order = _in_order(index, account, timeline)
        details = read_details(connection, run_id, colors, index, order, int(share * _DETAILS_BUDGET))
        left_out += _part(
            "To stay small, this file explains {} units, the farthest and the changed ones first;"
            " ivflow explain has the others.",
            len(details.explained),
            scores.height,
        )
    else:
        details = Details([], [], [], {})
        left_out.append("This run stopped before the explain stage, so its units have no explanations.")
    left_out += _part(
        "The list and its download hold the farthest {} units; the SQL view scores has them all.",
        index.height,
        scores.height,
    )
    if explanation.data.n_units < scores.height:
        drawn = counted(explanation.data.n_units, "unit")
        left_out.append(f"Plots of variables draw on {drawn}: the farthest, and a sample.")

    figures, room = [], share * _OVERVIEW_BUDGET
    for figure in overview(plotted, has_map=timeline is not None):
        if (size := len(pack(figure.layouts))) > room:
            left_out.append(f'The plot "{figure.title}" is left out: it is too large.')
        else:
            figures.append(figure)
            room -= size

    over_time = None
    if timeline:
        variables = explanation.variables
        series = read_series(connection, run_id, timeline, drivers, variables, _SERIES_BUDGET)
        over_time = OverTime(
            timeline,
            _incidents(timeline, details),
            fitting(stretches(timeline), _MAP_BUDGET),
            series,
            read_holidays(connection, run_id, timeline),
            new_levels(account, timeline),
            list(filter(results.outputs["aggregate"].noted(AggregateNotes).is_trimmed, variables)),
        )
        left_out += _left_out_over_time(over_time)
    extreme, mild = (scores.filter(verdict=verdict).height for verdict in ("extreme", "mild"))
    return Contents(
        settings,
        entries,
        account,
        read_previous(connection, account),
        scores.height,
        extreme,
        mild,
        index,
        plotted.variables,
        colors,
        details,
        figures,
        over_time,
        left_out,
    )


def _part(sentence: str, some: int, total: int) -> list[str]:
    return [sentence.format(f"{some:,} of the {total:,}")] if some < total else []


def _index(
    scores: pl.DataFrame, drivers: pl.DataFrame, account: Account, timeline: Timeline | None
) -> pl.DataFrame:
    # After a change of buckets, a unit that is gone may share its label with one of today's.
    present = {change: units for change, units in account.changes.items() if change != "gone"}
    changes = {unit: CHANGES[change] for change, units in present.items() for unit in units}
    change = pl.col("unit").replace_strict(
        {} if account.is_first else changes, default="", return_dtype=pl.String
    )
    index = scores.select("unit", "verdict", pl.col("distance2").round(3), change=change)
    index = index.join(
        drivers.group_by("unit").agg(variables="variable"), "unit", "left", maintain_order="left"
    )
    if timeline:
        index = index.join(timeline.units["unit", "entity", "bucket"], "unit", "left", maintain_order="left")
    return index


def _in_order(index: pl.DataFrame, account: Account, timeline: Timeline | None) -> list[str]:
    """Those that the first screen names and the peaks of incidents come first, however near they are."""
    regular = index.filter(verdict="regular").height
    spared = regular - _FEW_REGULAR if regular > _MANY_REGULAR else 0
    units = index["unit"].head(index.height - spared).to_list()
    named = [unit for some in account.changes.values() for unit in some[:20]]
    if timeline:
        lasting = timeline.incidents.filter(pl.col("status") != "closed").head(50)
        latest = timeline.units.join(lasting, "entity").filter(pl.col("bucket") >= pl.col("started"))
        named += timeline.incidents["latest_unit"].drop_nulls().head(_MOST_LASTING).to_list()
        named += [*lasting["peak_unit"], *latest.top_k(200, by=["bucket", "unit"])["unit"].sort()]
        named += timeline.incidents["peak_unit"].to_list()
    known = set(index["unit"])
    return list(dict.fromkeys([*units[:20], *(unit for unit in named if unit in known), *units]))


def _incidents(timeline: Timeline, details: Details) -> pl.DataFrame:
    def lead(unit: str) -> pl.Expr:
        return pl.col(unit).replace_strict(details.leads, default=None, return_dtype=pl.String)

    first = timeline.incidents.head(_INCIDENTS_BUDGET // 20).with_columns(
        text=pl.coalesce("text", lead("peak_unit"), pl.lit("")),
        now=pl.coalesce(lead("latest_unit"), pl.format("{} is the main variable.", "latest_variable")),
    )
    has_moved_on = pl.col("latest_variable") != pl.col("peak_variable")
    text = pl.when(has_moved_on).then(pl.format("Now {} At its peak, {}", "now", "text")).otherwise("text")
    return fitting(first.with_columns(text=text), _INCIDENTS_BUDGET)


def _left_out_over_time(kept: OverTime) -> list[str]:
    incidents, entities = kept.timeline.incidents.height, kept.timeline.units["entity"].n_unique()
    return [
        *_part("It lists {} incidents, the open and the latest ones.", kept.incidents.height, incidents),
        *_part("The map has {} entities, those with the latest incidents.", kept.map_rows.height, entities),
        *_part(
            "Intervals over time are drawn for {} entities; the SQL view intervals has them all.",
            len(kept.series),
            entities,
        ),
    ]
