"""Decides what goes in the report, so that it stays under 10 MB."""

from typing import Any

import polars as pl

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.cells import read_drivers
from _ivflow.tasks.report.changes import CHANGES, changes_section
from _ivflow.tasks.report.details import Details, read_details
from _ivflow.tasks.report.overview import Figure, overview, read_explanation
from _ivflow.tasks.report.packing import columns, fitting, pack
from _ivflow.tasks.report.series import new_levels, read_holidays, read_series
from _ivflow.tasks.report.timeline import Timeline, read_timeline, stretches
from _ivflow.tasks.store.journal import Entries
from _ivflow.tasks.store.results import ShownResults
from ivcore import Explanation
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
_SEGMENTS = (  # in one text, the leading segment of each variable that has one
    "SELECT unit, string_agg(variable || ': ' || segment, '; ' ORDER BY variable) AS segments"
    " FROM history.segments WHERE run_id = ? AND rank = 1 GROUP BY unit"
)
_UNEXPLAINED = "This run stopped before the explain stage, so its units have no explanations."


class Contents:
    """All that the page shows of a run. `settings` are today's, which may not be the run's."""

    def __init__(self, account: Account, settings: Settings, results: ShownResults, entries: Entries) -> None:
        self.account, self.settings, self._results, self.entries = account, settings, results, entries
        self.left_out: list[str] = []
        by_name = results.by_unit("distances").hstack(results.by_unit("verdicts").drop("unit"))
        if by_name.is_empty():
            raise InputError(f"run {results.run_id} has no scored units left", "make some with `ivflow run`")
        scores = by_name.sort(pl.col("verdict") == "regular", -pl.col("distance2"), "unit")
        self.total = scores.height
        self.extreme, self.mild = (scores.filter(verdict=each).height for each in ("extreme", "mild"))
        explanation = read_explanation(results, by_name)
        self.model_variables = list(explanation.estimate.variables or ())
        self.colors = variable_colors(explanation.variables)
        self.timeline = None
        if account.config["source"]["time"]:
            self.timeline = read_timeline(account, results, scores, entries, settings.source.now())
        share = _SHARE if self.timeline else 1

        listed = scores.head(int(share * _INDEX_BUDGET) // 10)
        drivers = read_drivers(account, listed)
        self.index = fitting(self._index(listed, drivers), int(share * _INDEX_BUDGET))
        self.details = self._details(int(share * _DETAILS_BUDGET))
        sentence = "The list and its download hold the farthest {} units; the SQL view scores has them all."
        self._note_if_fewer(sentence, self.index.height, self.total)
        self.overview = self._overview(by_name, explanation, share * _OVERVIEW_BUDGET)
        self.incidents = _incidents(self.timeline, self.details) if self.timeline else pl.DataFrame()
        self.over_time = self.timeline and self._over_time(self.timeline, drivers)
        self.changes = changes_section(account)

    def _note_if_fewer(self, sentence: str, kept: int, total: int) -> None:
        if kept < total:
            self.left_out.append(sentence.format(f"{kept:,} of the {total:,}"))

    def _index(self, scores: pl.DataFrame, drivers: pl.DataFrame) -> pl.DataFrame:
        """unit, verdict, distance2, change, variables, with a time column entity and bucket, and segments."""
        # Units that are gone are not in CHANGES: after a change of buckets, one of today's may share a name.
        changed = {} if self.account.is_first else self.account.changes
        labels = {unit: label for change, label in CHANGES.items() for unit in changed.get(change, ())}
        change = pl.col("unit").replace_strict(labels, default="", return_dtype=pl.String)
        index = scores.select("unit", "verdict", pl.col("distance2").round(3), change=change)
        variables = drivers.group_by("unit").agg(variables="variable")
        times = [self.timeline.units["unit", "entity", "bucket"]] if self.timeline else []
        segments = duck.frame(self.account.connection, _SEGMENTS, [self.account.run_id])
        for more in (variables, *times, segments):
            index = index.join(more, "unit", "left", maintain_order="left")
        return index

    def _details(self, budget: int) -> Details:
        if "explain" not in self.account.outputs:
            self.left_out.append(_UNEXPLAINED)
            return Details([], [], {}, {})
        order = _in_order(self.index, self.account, self.timeline)
        details = read_details(self.account, self.colors, self.index, order, budget)
        sentence = "To stay small, this file explains {} units, the farthest and the changed ones first;"
        self._note_if_fewer(f"{sentence} ivflow explain has the others.", len(details.explained), self.total)
        return details

    def _overview(self, scores: pl.DataFrame, explanation: Explanation, budget: float) -> list[Figure]:
        if explanation.data.n_units < self.total:
            drawn = counted(explanation.data.n_units, "unit")
            self.left_out.append(f"Plots of variables draw on {drawn}: the farthest, and a sample.")
        figures = []
        for figure in overview(self._results, scores, explanation, has_map=self.timeline is not None):
            if (size := len(pack(figure.layouts))) > budget:
                self.left_out.append(f'The plot "{figure.title}" is left out: it is too large.')
            else:
                figures.append(figure)
                budget -= size
        return figures

    def _over_time(self, timeline: Timeline, drivers: pl.DataFrame) -> dict[str, Any]:
        """What the scripts need for the incidents, the map and the entities' pages."""
        account, variables = self.account, list(self.colors)
        series = read_series(account, timeline, drivers, variables, _SERIES_BUDGET)
        map_rows = fitting(stretches(timeline), _MAP_BUDGET)
        incidents, entities = timeline.incidents.height, timeline.units["entity"].n_unique()
        note = self._note_if_fewer
        note("It lists {} incidents, the open and the latest ones.", self.incidents.height, incidents)
        note("The map has {} entities, those with the latest incidents.", map_rows.height, entities)
        sentence = "Intervals over time are drawn for {} entities; the SQL view intervals has them all."
        note(sentence, len(series), entities)
        aggregate = self._results.outputs["aggregate"].noted(AggregateNotes)
        return {
            "every": timeline.every,
            "timezone": account.timezone,
            "norm": "usual" if "baseline" in account.outputs else "typical",
            "incidents": columns(self.incidents),
            "map": columns(map_rows),
            "series": list(series.items()),
            "holidays": columns(read_holidays(account, timeline)),
            "levels": columns(new_levels(account, timeline)),
            "trimmed": list(filter(aggregate.is_trimmed, variables)),
            "config": self.settings.own_file,
        }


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
    """The first of the timeline's, each with a text if its peak has one. `now` is that of `latest_unit`."""

    def lead(unit: str) -> pl.Expr:
        return pl.col(unit).replace_strict(details.leads, default=None, return_dtype=pl.String)

    first = timeline.incidents.head(_INCIDENTS_BUDGET // 20).with_columns(
        text=pl.coalesce("text", lead("peak_unit"), pl.lit("")),
        now=pl.coalesce(lead("latest_unit"), pl.format("{} is the main variable.", "latest_variable")),
    )
    has_moved_on = pl.col("latest_variable") != pl.col("peak_variable")
    text = pl.when(has_moved_on).then(pl.format("Now {} At its peak, {}", "now", "text")).otherwise("text")
    return fitting(first.with_columns(text=text), _INCIDENTS_BUDGET)
