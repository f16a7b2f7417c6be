-- A row for each variable of the model; rank is NULL in a missing cell.
SELECT unit, variable, s.rank, s.value, c.reading, c.partner, c.flagged, c.expected_lower, c.expected_upper,
       i.lower, i.upper, i.n_records, i.source_lower, i.source_upper, i.lower_record, i.upper_record,
       i.mean, i.second_lowest, i.second_highest,
       b.center - b.range / 2 AS typical_lower, b.center + b.range / 2 AS typical_upper,
       sqrt(v.covariance) AS deviation, x.expression, x.source_column, x.measured_in
FROM (FROM {store}.intervals WHERE output_id = {aggregate} AND unit {units}
      UNION ALL BY NAME  -- formats 1 and 2 lack these
      SELECT NULL::DOUBLE AS mean, NULL::DOUBLE AS second_lowest, NULL::DOUBLE AS second_highest WHERE false) i
JOIN (FROM {store}.barycenter WHERE output_id = {fit}) b USING (variable)
JOIN (FROM {store}.variables WHERE output_id = {aggregate}
      UNION ALL BY NAME SELECT NULL::VARCHAR AS measured_in WHERE false) x USING (variable)  -- format 1 lacks it
LEFT JOIN (FROM {store}.shapley WHERE output_id = {explain} AND unit {units}) s USING (unit, variable)
LEFT JOIN (FROM {store}.cells WHERE output_id = {explain} AND unit {units}) c USING (unit, variable)
JOIN {store}.covariance v ON v.output_id = {fit} AND v.variable_a = variable AND v.variable_b = variable
ORDER BY s.rank, variable
