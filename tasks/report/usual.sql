-- What each scored cell was compared with: its usual interval or, without a baseline, its model's typical one.
SELECT run_id, l.unit, b.variable,
       coalesce(usual_lower, b.center - b.range / 2) AS usual_lower,
       coalesce(usual_upper, b.center + b.range / 2) AS usual_upper, usual_mean
FROM _store.shown l
JOIN _store.barycenter b ON b.output_id = fit_id
LEFT JOIN _store.baseline u ON u.output_id = baseline_id AND u.unit = l.unit AND u.variable = b.variable
UNION ALL SELECT run_id, unit, variable, usual, usual, NULL FROM history.measures
