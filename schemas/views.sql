-- The views that are more than one table of schemas/tables. After a dollar sign, a table's name stands for its
-- described columns: with the ledger's column that leads to them if its rows are about a unit, else with run_id.
-- The twins in main are derived from these.

CREATE OR REPLACE VIEW main.runs AS
SELECT run_id, started_at, finished_at, status, error, config, version FROM _store.runs ORDER BY run_id;

CREATE OR REPLACE VIEW main.stage_runs AS
SELECT run_id, stage, status, fingerprint, rows_in, rows_out, seconds
FROM _store.stage_runs ORDER BY run_id, position;

CREATE OR REPLACE VIEW main.alerts AS
SELECT alert_id, raised_in AS run_id, incident_id, kind, entity, bucket, text,
       len(destinations) > 0 AND list_has_all(coalesce(taken, []), destinations) AS delivered, raised_at,
       details ->> 'event_id' AS event_id, details ->> 'severity' AS severity
FROM _store.alerts
LEFT JOIN (SELECT alert_id, list(destination) AS taken FROM _store.deliveries WHERE error IS NULL GROUP BY 1) USING (alert_id)
ORDER BY raised_at, alert_id;

CREATE OR REPLACE VIEW main.alert_incidents AS
SELECT DISTINCT alert_id, unnest(list_distinct([incident_id] || (details ->> '$$.incidents[*].incident_id'))) AS incident_id
FROM _store.alerts;

CREATE OR REPLACE VIEW main.incident_units AS
SELECT incident_id, unnest(units) AS unit, unnest(scored_in) AS run_id
FROM _store.incidents SEMI JOIN (FROM _store.run_outputs WHERE run_id = _store.latest()) USING (output_id);

CREATE OR REPLACE VIEW _store.active_marks AS
SELECT incident_id, entity, mark, note, marked_at, started, through FROM _store.marks
QUALIFY row_number() OVER (PARTITION BY incident_id ORDER BY marked_at DESC) = 1 AND mark IS NOT NULL;

CREATE OR REPLACE VIEW main.marks AS FROM _store.active_marks ORDER BY marked_at;

CREATE OR REPLACE VIEW history.incidents AS
SELECT i.*, mark FROM $incidents i LEFT JOIN _store.active_marks USING (incident_id);

CREATE OR REPLACE VIEW history.warnings AS
SELECT run_id, stage, message FROM _store.run_outputs JOIN _store.warnings USING (output_id);

CREATE OR REPLACE VIEW history.intervals AS
SELECT run_id, unit, variable, lower, upper, (lower + upper) / 2 AS center, upper - lower AS range,
       * EXCLUDE (run_id, unit, variable, lower, upper, aggregate_id)
FROM (SELECT run_id, unit, aggregate_id FROM _store.shown) JOIN $intervals USING (aggregate_id, unit)
WHERE lower IS NOT NULL
UNION ALL BY NAME
SELECT run_id, unit, variable, value AS lower, value AS upper, value AS center, 0 AS range, n_records, value AS average
FROM history.measures;

CREATE OR REPLACE VIEW history.baseline AS
SELECT run_id, * EXCLUDE (run_id, baseline_id)
FROM (SELECT run_id, unit, baseline_id FROM _store.shown) JOIN $baseline USING (baseline_id, unit)
UNION ALL BY NAME
SELECT run_id, unit, variable, usual AS usual_lower, usual AS usual_upper, abs(value - usual) / sqrt(score) AS scale
FROM history.measures;

CREATE OR REPLACE VIEW history.changes AS FROM _store.changes;

-- Released columns keep their places, and any others follow.
CREATE OR REPLACE VIEW history.scores AS
SELECT run_id, unit, distance2, classical_distance2, farness, verdict, rank, in_fit, n_variables, top_variable, stability,
       mallows_distance2, entity, bucket, scored_in,
       * EXCLUDE (run_id, unit, distance2, classical_distance2, farness, verdict, rank, in_fit, n_variables, top_variable, stability,
                  mallows_distance2, entity, bucket, scored_in, aggregate_id, fit_id, detect_id, explain_id, stability_id)
FROM (SELECT * EXCLUDE (latent_id, baseline_id, segments_id) FROM _store.shown)
JOIN $distances USING (fit_id, unit)
LEFT JOIN $verdicts USING (detect_id, unit)
LEFT JOIN (SELECT explain_id, unit, variable AS top_variable FROM $shapley WHERE rank = 1) USING (explain_id, unit)
LEFT JOIN $stability USING (stability_id, unit)
LEFT JOIN (SELECT aggregate_id, unit, entity, bucket FROM $units) USING (aggregate_id, unit);

CREATE OR REPLACE VIEW history.outliers AS FROM history.scores WHERE verdict <> 'regular';

CREATE OR REPLACE VIEW history.explanations AS
SELECT run_id, unit, verdict, text, rank, entity, bucket
FROM _store.shown JOIN $explanations USING (explain_id, unit) JOIN $units USING (aggregate_id, unit);
