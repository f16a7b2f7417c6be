-- A row for each variable of the model that scored the unit; rank is NULL in a missing cell.
-- With a baseline, the usual interval and its scale take the place of the model's.
SELECT j.unit, b.variable, s.rank, s.value, s.center_part, s.range_part, s.cross_part,
       c.reading, c.partner, c.flagged,
       -- Of a single number, a single number is expected.
       if(i.lower = i.upper AND i.lower_record IS NULL AND i.n_records NOT NULL, c.expected_lower / 2 + c.expected_upper / 2, NULL) AS expected,
       coalesce(expected, c.expected_lower) AS expected_lower, coalesce(expected, c.expected_upper) AS expected_upper,
       i.n_records,
       i.lower, i.upper, i.source_lower, i.source_upper, i.lower_record, i.upper_record,
       i.mean, i.second_lowest, i.second_highest,
       coalesce(u.usual_lower, b.center - b.range / 2) AS usual_lower,
       coalesce(u.usual_upper, b.center + b.range / 2) AS usual_upper,
       coalesce(u.scale, sqrt(v.covariance)) AS scale, u.whose, u.holiday, u.usual_mean, u.unchanged, u.jump,
       x.expression, x.source_column, x.measured_in
FROM judged j
JOIN _store.barycenter b ON b.output_id = fit_id
JOIN _store.covariance v ON v.output_id = fit_id AND v.variable_a = b.variable AND v.variable_b = b.variable
LEFT JOIN _store.variables x ON x.output_id = aggregate_id AND x.variable = b.variable
LEFT JOIN (FROM _store.shapley WHERE unit IN ({units})) s
       ON s.output_id = explain_id AND s.unit = j.unit AND s.variable = b.variable
LEFT JOIN (FROM _store.cells WHERE unit IN ({units})) c
       ON c.output_id = explain_id AND c.unit = j.unit AND c.variable = b.variable
LEFT JOIN (FROM _store.intervals WHERE unit IN ({units}) AND NOT is_hidden) i
       ON i.output_id = aggregate_id AND i.unit = j.unit AND i.variable = s.variable
LEFT JOIN (FROM _store.baseline WHERE unit IN ({units})) u
       ON u.output_id = baseline_id AND u.unit = j.unit AND u.variable = b.variable
UNION ALL BY NAME
SELECT j.unit, m.variable, s.rank, s.value, s.center_part, s.range_part, s.cross_part, c.reading, c.flagged,
       m.value AS lower, m.value AS upper, m.usual AS usual_lower, m.usual AS usual_upper
FROM judged j
JOIN _store.measures m ON m.output_id = baseline_id AND m.unit = j.unit
JOIN (FROM _store.shapley WHERE unit IN ({units})) s ON s.output_id = explain_id AND s.unit = j.unit AND s.variable = m.variable
JOIN (FROM _store.cells WHERE unit IN ({units})) c ON c.output_id = explain_id AND c.unit = j.unit AND c.variable = m.variable
ORDER BY rank, variable
