-- Off the diagonal, Φ = 2 cc'∘Ω + ½ rr'∘E∘Ω + cr'∘ΩΨ + rc'∘ΨΩ, worked out on demand: it has n·p² rows.
-- For residuals with shrinkage, Ω has an entry for each pairing of centres, ranges and any means instead.
-- The diagonal has the rest of each Shapley value φ, which includes its share of the distance to the neighbours.
-- A unit's are worked out with the model that scored it.
CREATE OR REPLACE VIEW _store.deviations AS
SELECT run_id, j.unit, s.variable, explain_id, latent_id, s.pattern, s.value AS phi, l.mean AS psi,
       coalesce(u.residual_center, (i.lower + i.upper) / 2) - b.center AS c, coalesce(u.residual_range, i.upper - i.lower) - b.range AS r,
       u.residual_mean - b.mean AS m
FROM _store.shown j
JOIN _store.shapley s ON s.output_id = explain_id AND s.unit = j.unit
JOIN _store.intervals i ON i.output_id = aggregate_id AND i.unit = j.unit AND i.variable = s.variable AND NOT i.is_hidden
LEFT JOIN _store.baseline u ON u.output_id = baseline_id AND u.unit = j.unit AND u.variable = s.variable
JOIN _store.barycenter b ON b.output_id = fit_id AND b.variable = s.variable
JOIN _store.latent l ON l.output_id = latent_id AND l.variable = s.variable;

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
      ON o.output_id = a.explain_id AND o.pattern = a.pattern
     AND o.variable_a = a.variable AND o.variable_b = b.variable
    JOIN _store.latent_cross e
      ON e.output_id = a.latent_id AND e.variable_a = a.variable AND e.variable_b = b.variable
)
UNION ALL
SELECT run_id, unit, variable, variable, s.value FROM history.shapley s SEMI JOIN history.measures USING (run_id, unit, variable);
