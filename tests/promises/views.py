"""Reads the public views, all through one connection."""

from collections import defaultdict, namedtuple
from dataclasses import dataclass

from _ivflow.tasks.store.reader import open_reader

_COLUMNS = {
    "units": "unit, entity, bucket, n_records, complete",
    "intervals": "unit, variable, lower, upper, average, n_records",
    "scores": "unit, entity, bucket, scored_in, verdict, distance2, top_variable",
    "shapley": "unit, variable, value, rank",
    "explanations": "unit, text",
}
_RUNS = """
    SELECT run_id, started_at, status, run_id IN (
        SELECT run_id FROM stage_runs WHERE stage = 'aggregate' AND status IN ('ran', 'reused')
    ) AS has_aggregated FROM runs ORDER BY run_id
"""
_BEHIND_INCIDENTS = """
    SELECT incident_id, unit, unit = peak_unit AS is_peak, verdict, variable, distance2,
           incident_id IN (SELECT incident_id FROM alert_incidents) AS is_told
    FROM incident_units
    JOIN (SELECT incident_id, peak_unit FROM incidents WHERE kind = 'outlier') USING (incident_id)
    LEFT JOIN (FROM history.shapley WHERE rank = 1) USING (run_id, unit)
    LEFT JOIN history.scores USING (run_id, unit)
"""


@dataclass
class Views:
    runs: list
    main: dict
    """The set of each view's rows."""
    history: dict
    """The same for each kept run."""
    dropped: set
    warnings: list
    alerts: list
    incidents: list
    behind_incidents: list
    marks: list


def read_views(database):
    with open_reader(database) as connection:

        def rows(query):
            found = connection.execute(query)
            row = namedtuple("Row", [name for name, *_ in found.description])
            return list(map(row._make, found.fetchall()))

        runs, main, history = rows(_RUNS), {}, defaultdict(lambda: {view: set() for view in _COLUMNS})
        for view, columns in _COLUMNS.items():
            main[view] = _distinct(rows(f"SELECT {columns} FROM {view}"))
            row = namedtuple("Row", columns)
            for run_id, *values in _distinct(rows(f"SELECT run_id, {columns} FROM history.{view}")):
                history[run_id][view].add(row(*values))
        return Views(
            runs,
            main,
            {each.run_id: history[each.run_id] for each in runs},
            set(rows("SELECT host, time::TIMESTAMP AS time FROM history.dropped")),
            [each.message for each in rows("FROM warnings")],
            rows("SELECT alert_id, run_id, incident_id, kind, entity, bucket, text FROM alerts"),
            rows("FROM incidents ORDER BY started, entity, kind"),
            rows(_BEHIND_INCIDENTS),
            rows("FROM marks"),
        )


def _distinct(rows):
    assert len(set(rows)) == len(rows), "a view shows a row twice"
    return set(rows)
