-- Gives alerts their severity, and incidents the judgments behind them.

-- The alert of a failed run has no details in this format either.
UPDATE _store.alerts SET details = json_object('severity', CASE
    WHEN kind IN ('stale', 'failed') OR contains(text, '(extreme)') OR contains(text, 'has turned extreme')
    THEN 'critical' ELSE 'warning' END)
WHERE details IS NULL AND incident_id NOT NULL;

UPDATE _store.told SET incident = json_merge_patch(incident, '{"awaits_end": true}')
WHERE (incident ->> 'awaits_end') IS NULL AND (incident ->> 'told_through') NOT NULL AND (incident ->> 'ended') IS NULL;

-- Told incidents have no output, and are those of the last alerting run.
CREATE TEMP TABLE every_incident AS
SELECT output_id, run_id, incident_id, entity, kind, started, through, peak_unit, distance2
FROM _store.incidents JOIN _store.outputs USING (output_id) JOIN _store.stage_runs USING (fingerprint)
UNION ALL BY NAME
SELECT coalesce(
           (SELECT run_id FROM _store.runs, _store.memory WHERE run_id = (state ->> 'run_id')::INTEGER),
           (SELECT max(run_id) FROM _store.runs WHERE status = 'succeeded')
       ) AS run_id,
       unnest(from_json(incident, '{"incident_id": "VARCHAR", "entity": "VARCHAR", "kind": "VARCHAR",
           "started": "TIMESTAMP", "through": "TIMESTAMP", "peak_unit": "VARCHAR", "distance2": "DOUBLE"}'))
FROM _store.told;

-- Every run scored all units again, so the peak may have had the incident's distance only in an earlier one.
CREATE TEMP TABLE behind AS
WITH flagged AS (
    SELECT l.unit, entity, bucket, scored_in, from_run, until_run, distance2 FROM _store.ledger l
    JOIN _store.verdicts v ON v.output_id = detect_id AND v.unit = l.unit AND verdict <> 'regular'
    JOIN _store.distances d ON d.output_id = fit_id AND d.unit = l.unit
    JOIN _store.units u ON u.output_id = aggregate_id AND u.unit = l.unit
    WHERE explain_id NOT NULL
), candidates AS (
    SELECT output_id, incident_id, unit, scored_in, 1 AS preference
    FROM flagged JOIN (SELECT run_id FROM _store.runs) ON from_run <= run_id AND run_id < until_run
    JOIN every_incident USING (run_id, entity)
    WHERE kind = 'outlier' AND bucket BETWEEN started AND through
    UNION ALL
    SELECT output_id, incident_id, unit, scored_in, CASE WHEN i.distance2 = f.distance2 THEN 0 ELSE 2 END
    FROM every_incident i JOIN flagged f ON unit = peak_unit AND scored_in <= run_id
)
SELECT output_id, incident_id, list(unit ORDER BY unit) AS units, list(scored_in ORDER BY unit) AS scored_in
FROM (FROM candidates QUALIFY row_number() OVER (PARTITION BY output_id, incident_id, unit ORDER BY preference, scored_in DESC) = 1)
GROUP BY ALL;

CREATE OR REPLACE TABLE _store.incidents AS FROM _store.incidents LEFT JOIN behind USING (output_id, incident_id) ORDER BY output_id;
UPDATE _store.told SET incident = json_merge_patch(incident, {'units': units, 'scored_in': scored_in}::JSON)
FROM behind WHERE output_id IS NULL AND incident_id = (incident ->> 'incident_id');
