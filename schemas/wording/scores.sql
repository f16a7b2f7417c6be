-- The queries in this folder read some units of one run. In braces: the schema, each stage's output, the run,
-- and a test on units.
SELECT unit, d.distance2, d.apart, v.verdict, s.stability, c.distance2 AS cutoff,
       {from_run}::INTEGER AS from_run
FROM (FROM {store}.distances WHERE output_id = {fit} AND unit {units}) d
JOIN (FROM {store}.verdicts WHERE output_id = {detect} AND unit {units}) v USING (unit)
LEFT JOIN (FROM {store}.stability WHERE output_id = {stability} AND unit {units}) s USING (unit)
JOIN {store}.cutoffs c
  ON c.output_id = {detect}
 AND c.verdict = CASE v.verdict WHEN 'extreme' THEN 'extreme' ELSE 'mild' END
 AND c.applies_to IN ('all', CASE WHEN d.in_fit THEN 'kept' ELSE 'other' END)
