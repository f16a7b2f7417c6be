-- For the schema _store, and again for _archive, each with its own view of the outputs of each run.
-- Off the diagonal, Φ = 2 cc'∘Ω + ½ rr'∘E∘Ω + cr'∘ΩΨ + rc'∘ΨΩ, worked out on demand: it has n·p² rows.
-- For residuals with shrinkage, Ω has an entry for each pairing of centres, ranges and any means instead.
-- The diagonal has the rest of each Shapley value φ, which includes its share of the distance to the neighbours.
CREATE OR REPLACE VIEW $schema.deviations AS
SELECT run_id, unit, variable, s.output_id, s.pattern, s.value AS phi, l.mean AS psi,
       coalesce(u.residual_center, (i.lower + i.upper) / 2) - b.center AS c, coalesce(u.residual_range, i.upper - i.lower) - b.range AS r,
       u.residual_mean - b.mean AS m
FROM (FROM $outputs JOIN $schema.shapley USING (output_id)) s
JOIN (FROM $outputs JOIN $schema.intervals USING (output_id)) i USING (run_id, unit, variable)
LEFT JOIN (FROM $outputs JOIN $schema.baseline USING (output_id)) u USING (run_id, unit, variable)
JOIN (FROM $outputs JOIN $schema.barycenter USING (output_id)) b USING (run_id, variable)
JOIN (FROM $outputs JOIN $schema.latent USING (output_id)) l USING (run_id, variable);

CREATE OR REPLACE VIEW $schema.interactions AS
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
    FROM $schema.deviations a
    JOIN $schema.deviations b ON b.run_id = a.run_id AND b.unit = a.unit
    JOIN $schema.precisions o
      ON o.output_id = a.output_id AND o.pattern = a.pattern
     AND o.variable_a = a.variable AND o.variable_b = b.variable
    JOIN (FROM $outputs JOIN $schema.latent_cross USING (output_id)) e
      ON e.run_id = a.run_id AND e.variable_a = a.variable AND e.variable_b = b.variable
);
