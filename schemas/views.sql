-- The views that are more than one table of schemas/tables. After a dollar sign, a table's name stands for
-- its described columns in every run, with run_id. The twins in main are derived from these.

CREATE OR REPLACE VIEW main.runs AS
SELECT run_id, started_at, finished_at, status, error, config, version FROM _store.runs ORDER BY run_id;

CREATE OR REPLACE VIEW main.stage_runs AS
SELECT run_id, stage, status, fingerprint, rows_in, rows_out, seconds
FROM _store.stage_runs ORDER BY run_id, position;

CREATE OR REPLACE VIEW main.alerts AS
SELECT alert_id, raised_in AS run_id, incident_id, kind, entity, bucket, text,
       len(destinations) > 0 AND list_has_all(coalesce(taken, []), destinations) AS delivered, raised_at
FROM _store.alerts
LEFT JOIN (SELECT alert_id, list(destination) AS taken FROM _store.deliveries WHERE error IS NULL GROUP BY 1) USING (alert_id)
ORDER BY raised_at, alert_id;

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
       * EXCLUDE (run_id, unit, variable, lower, upper)
FROM $intervals
WHERE lower IS NOT NULL;

CREATE OR REPLACE VIEW history.changes AS
SELECT run_id, unit, change, previous_verdict, verdict, previous_top_variable, top_variable
FROM _store.changes;

-- Released columns keep their places, and any others follow.
CREATE OR REPLACE VIEW history.scores AS
SELECT run_id, unit, distance2, classical_distance2, farness, verdict, rank, in_fit, n_variables, top_variable, stability,
       mallows_distance2, entity, bucket,
       * EXCLUDE (run_id, unit, distance2, classical_distance2, farness, verdict, rank, in_fit, n_variables, top_variable, stability,
                  mallows_distance2, entity, bucket)
FROM (
    FROM $distances
    LEFT JOIN $verdicts USING (run_id, unit)
    LEFT JOIN (SELECT run_id, unit, variable AS top_variable FROM history.shapley WHERE rank = 1) USING (run_id, unit)
    LEFT JOIN $stability USING (run_id, unit)
    LEFT JOIN (SELECT run_id, unit, entity, bucket FROM $units) USING (run_id, unit)
);

CREATE OR REPLACE VIEW history.outliers AS FROM history.scores WHERE verdict <> 'regular';

CREATE OR REPLACE VIEW history.explanations AS
SELECT run_id, unit, verdict, text, rank, entity, bucket, * EXCLUDE (run_id, unit, verdict, text, rank, entity, bucket)
FROM $explanations
LEFT JOIN (SELECT run_id, unit, entity, bucket FROM $units) USING (run_id, unit);

-- Off the diagonal, Φ = 2 cc'∘Ω + ½ rr'∘E∘Ω + cr'∘ΩΨ + rc'∘ΨΩ, worked out on demand: it has n·p² rows.
-- For residuals with shrinkage, Ω has an entry for each pairing of centres, ranges and any means instead.
-- The diagonal has the rest of each Shapley value φ, which includes its share of the distance to the neighbours.
CREATE OR REPLACE VIEW _store.deviations AS
SELECT run_id, unit, variable, s.output_id, s.pattern, s.value AS phi, l.mean AS psi,
       coalesce(u.residual_center, i.center) - b.center AS c, coalesce(u.residual_range, i.range) - b.range AS r,
       u.residual_mean - b.mean AS m
FROM (FROM _store.run_outputs JOIN _store.shapley USING (output_id)) s
JOIN history.intervals i USING (run_id, unit, variable)
LEFT JOIN (FROM _store.run_outputs JOIN _store.baseline USING (output_id)) u USING (run_id, unit, variable)
JOIN (FROM _store.run_outputs JOIN _store.barycenter USING (output_id)) b USING (run_id, variable)
JOIN history.latent l USING (run_id, variable);

CREATE OR REPLACE VIEW history.interactions AS
SELECT run_id, unit, variable_a, variable_b,
       coalesce(pair, phi - coalesce(sum(pair ORDER BY variable_b) OVER (PARTITION BY run_id, unit, variable_a), 0)) AS value
FROM (
    SELECT a.run_id, a.unit, a.variable AS variable_a, b.variable AS variable_b, a.phi,
           CASE WHEN a.variable <> b.variable THEN coalesce(
               2 * (a.c * b.c * o.value + a.c * b.r * o.center_range + a.r * b.c * o.range_center + a.r * b.r * o.range_range
                    + coalesce(a.m * (b.c * o.mean_center + b.r * o.mean_range + b.m * o.mean_mean)
                               + b.m * (a.c * o.center_mean + a.r * o.range_mean), 0)),
               o.value * (2 * a.c * b.c + a.r * b.r * e.moment / 2 + a.c * b.r * b.psi + a.r * b.c * a.psi)
           ) END AS pair
    FROM _store.deviations a
    JOIN _store.deviations b ON b.run_id = a.run_id AND b.unit = a.unit
    JOIN _store.precisions o
      ON o.output_id = a.output_id AND o.pattern = a.pattern
     AND o.variable_a = a.variable AND o.variable_b = b.variable
    JOIN history.latent_cross e
      ON e.run_id = a.run_id AND e.variable_a = a.variable AND e.variable_b = b.variable
);
