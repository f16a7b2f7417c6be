-- The views with fixed columns. Their twins in main, and the record-level views, are derived from these
-- and from comments.toml.

CREATE OR REPLACE VIEW main.runs AS
SELECT run_id, started_at, finished_at, status, error, config, version FROM _store.runs ORDER BY run_id;

CREATE OR REPLACE VIEW main.stage_runs AS
SELECT run_id, stage, status, fingerprint, rows_in, rows_out, seconds
FROM _store.stage_runs ORDER BY run_id, position;

-- A failed run's finished stages are kept for reuse, but are nobody's results.
CREATE OR REPLACE VIEW _store.run_outputs AS
SELECT s.run_id, s.stage, s.position, o.output_id
FROM _store.stage_runs s
JOIN _store.runs r ON r.run_id = s.run_id AND r.status <> 'failed'
JOIN _store.outputs o ON o.fingerprint = s.fingerprint;

CREATE OR REPLACE VIEW history.sources AS
SELECT run_id, path, sha256, bytes FROM _store.run_outputs JOIN _store.sources USING (output_id);

CREATE OR REPLACE VIEW history.warnings AS
SELECT run_id, stage, message FROM _store.run_outputs JOIN _store.warnings USING (output_id);

CREATE OR REPLACE VIEW history.intervals AS
SELECT run_id, unit, variable, lower, upper, (lower + upper) / 2 AS center, upper - lower AS range,
       n_records, lower_record, upper_record, source_lower, source_upper
FROM _store.run_outputs JOIN _store.intervals USING (output_id)
WHERE lower IS NOT NULL;

CREATE OR REPLACE VIEW history.variables AS
SELECT run_id, variable, expression, source_column FROM _store.run_outputs JOIN _store.variables USING (output_id);

CREATE OR REPLACE VIEW history.latent AS
SELECT run_id, variable, family, mean, second_moment, parameters
FROM _store.run_outputs JOIN _store.latent USING (output_id);

CREATE OR REPLACE VIEW history.latent_cross AS
SELECT run_id, variable_a, variable_b, moment
FROM _store.run_outputs JOIN _store.latent_cross USING (output_id);

CREATE OR REPLACE VIEW history.barycenter AS
SELECT run_id, variable, center, range FROM _store.run_outputs JOIN _store.barycenter USING (output_id);

CREATE OR REPLACE VIEW history.covariance AS
SELECT run_id, variable_a, variable_b, covariance, correlation
FROM _store.run_outputs JOIN _store.covariance USING (output_id);

CREATE OR REPLACE VIEW history.cutoffs AS
SELECT run_id, verdict, rule, level, distance2, applies_to
FROM _store.run_outputs JOIN _store.cutoffs USING (output_id);

CREATE OR REPLACE VIEW history.shapley AS
SELECT run_id, unit, variable, value, center_part, range_part, cross_part, rank
FROM _store.run_outputs JOIN _store.shapley USING (output_id);

CREATE OR REPLACE VIEW history.cells AS
SELECT run_id, unit, variable, score, flagged, expected_lower, expected_upper, reading, partner
FROM _store.run_outputs JOIN _store.cells USING (output_id);

CREATE OR REPLACE VIEW history.explanations AS
SELECT run_id, unit, verdict, text, rank FROM _store.run_outputs JOIN _store.explanations USING (output_id);

CREATE OR REPLACE VIEW history.changes AS
SELECT run_id, unit, change, previous_verdict, verdict, previous_top_variable, top_variable
FROM _store.changes;

CREATE OR REPLACE VIEW history.scores AS
SELECT run_id, unit, d.distance2, d.classical_distance2, v.farness, v.verdict, v.rank, d.in_fit,
       d.n_variables, t.variable AS top_variable, s.stability, d.mallows_distance2
FROM (FROM _store.run_outputs JOIN _store.distances USING (output_id)) d
LEFT JOIN (FROM _store.run_outputs JOIN _store.verdicts USING (output_id)) v USING (run_id, unit)
LEFT JOIN (FROM history.shapley WHERE rank = 1) t USING (run_id, unit)
LEFT JOIN (FROM _store.run_outputs JOIN _store.stability USING (output_id)) s USING (run_id, unit);

CREATE OR REPLACE VIEW history.outliers AS FROM history.scores WHERE verdict <> 'regular';

-- Φ = 2 cc'∘Ω + ½ rr'∘E∘Ω + cr'∘ΩΨ + rc'∘ΨΩ − diag(φ), worked out on demand: it has n·p² rows.
CREATE OR REPLACE VIEW _store.deviations AS
SELECT run_id, unit, variable, s.output_id, s.pattern, s.value AS phi, i.center - b.center AS c,
       i.range - b.range AS r, l.mean AS psi
FROM (FROM _store.run_outputs JOIN _store.shapley USING (output_id)) s
JOIN history.intervals i USING (run_id, unit, variable)
JOIN history.barycenter b USING (run_id, variable)
JOIN history.latent l USING (run_id, variable);

CREATE OR REPLACE VIEW history.interactions AS
SELECT a.run_id, a.unit, a.variable AS variable_a, b.variable AS variable_b,
       o.value * (2 * a.c * b.c + a.r * b.r * e.moment / 2 + a.c * b.r * b.psi + a.r * b.c * a.psi)
       - CASE WHEN a.variable = b.variable THEN a.phi ELSE 0 END AS value
FROM _store.deviations a
JOIN _store.deviations b ON b.run_id = a.run_id AND b.unit = a.unit
JOIN _store.precisions o
  ON o.output_id = a.output_id AND o.pattern = a.pattern
 AND o.variable_a = a.variable AND o.variable_b = b.variable
JOIN history.latent_cross e
  ON e.run_id = a.run_id AND e.variable_a = a.variable AND e.variable_b = b.variable;
