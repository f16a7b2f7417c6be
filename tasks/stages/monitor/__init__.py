"""The monitor stage: find anomalies, group them into incidents, and decide which alerts are due.

The last step of alerting, delivery, is in `flows/alerting/`. It starts once the run is stored.
"""

from collections.abc import Sequence
from datetime import timedelta

import polars as pl
from pydantic import BaseModel

from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.stages.aggregate.completeness import coverage
from _ivflow.tasks.stages.aggregate.wild_times import MOST_SKEW
from _ivflow.tasks.stages.monitor import decide, events, find, group, source_checks, tell
from _ivflow.tasks.stages.monitor.window import alert_window, rewound
from _ivflow.tasks.store.journal import utc_now


def run(context: Context) -> Result:
    settings, source, this_run = context.settings.alerts, context.settings.source, context.run
    assert settings
    assert this_run
    units, records = context.results.units(), context.inputs["ingest"].rows_out
    bucketing = f"{source.every} {source.timezone or 'as written'}" if source.time else None
    history = this_run.history.for_buckets(bucketing)
    last_run, earlier = history.last_run, history.of_kind("outlier", "silent")

    # Find what is wrong with the units, and with the source as a whole.
    window, withdrawn, arrivals = None, [], None
    if source.time:
        covered = coverage(units.drop_nulls("records"), context.source, this_run.now)
        last_run = rewound(last_run, covered, units.join(context.standing, "unit", "semi")["bucket"])
        skew = MOST_SKEW if last_run is history.last_run else timedelta()
        withdrawn = group.withdrawn(earlier, max(covered.reached.values()) + skew)
        window = alert_window(covered, source.every, last_run, settings.window)
        units = find.units_due(context, units, covered, window)
        arrivals = source_checks.arrivals(covered, last_run.arrivals, context.now)
        staleness = source_checks.staleness(context, covered, window, arrivals)
    else:
        staleness = source_checks.lost_records(records, this_run.history.last_run.records)
    anomalies = decide.without_expected(find.anomalies(context, settings, units), context)

    # Group it into incidents, which continue those of earlier runs.
    listed = context.last_incidents()
    if window:
        monitor = f"{this_run.monitor} {bucketing}"
        groups = group.by_adjacent_buckets(context, anomalies, earlier, units, window, monitor, listed)
    else:
        groups = group.by_entity(anomalies, earlier, this_run, keep_open=bool(staleness))
    older = group.out_of_scope(context, listed, units, history.incidents)
    groups = group.without_remnants(groups, older)
    of_source = source_checks.stale(staleness, history.of_kind("stale"), this_run)
    of_source += source_checks.skipped_files(context.layout.skipped, history.of_kind("failed"), this_run)
    columns = source_checks.columns_now(context, last_run.columns)
    of_source += source_checks.changed_columns(context, last_run.columns, columns, this_run)

    # Decide which incidents need an alert now.
    alerts, unchanged = [], decide.already_judged(context, last_run, units)
    for each in groups:
        alert = decide.entity_alert(each, window, this_run, tells_ends=settings.resolved)
        # What an upgrade alone has brought up now counts as told, so later runs are silent too.
        if not {anomaly.unit for anomaly in each.anomalies} <= unchanged:
            alerts.append(alert)
    alerts += [decide.source_alert(each, this_run) for each in of_source]

    incidents = [each.incident for each in groups] + withdrawn + of_source
    notes = MonitorNotes(
        alerting=this_run.alerting,
        run_id=this_run.run_id,
        at=utc_now(),
        buckets=bucketing,
        through=max(window.newest, window.newest_before) if window else None,
        entities=window.progress if window else {},
        arrivals=arrivals,
        columns=columns,
        records=records,
        destinations=settings.destinations,
        method=MONITORING_METHOD,
    )

    # Add the ends, and join the alerts of an event. An end that only an upgrade brought about is not told.
    is_unchanged = (notes.through, notes.records) == (last_run.through, last_run.records)
    final = tell.final_alerts(
        [each for each in alerts if each],
        incidents,
        history.incidents,
        [one for each in groups for one in each.anomalies],
        units,
        source.every if source.time else None,
        unit_columns=source.unit,
        causes={each.incident.incident_id: cause for each in groups if (cause := events.cause_of(each))},
        tell_ends=settings.resolved and not (is_unchanged and last_run.method != MONITORING_METHOD),
    )
    final += tell.recovery(history) if settings.resolved else []
    _write(context, "incidents", incidents + older)
    _write(context, "raised", final if this_run.alerting else [])
    return Result(units.height, sum(each.status == "open" for each in incidents), notes)


def _write(context: Context, table: str, rows: Sequence[BaseModel]) -> None:
    context.draft.write(table, pl.DataFrame([row.model_dump() for row in rows], polars_schema(table)))
