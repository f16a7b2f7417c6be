-- The archived units that a run shows. Their buckets have the length that they were made with.
SELECT unit, entity, config ->> '$.source.every' AS every, v.verdict, text, bucket, n_records, complete, distance2,
       output_id AS model
FROM (FROM _archive.shown WHERE run_id = {run})
JOIN _archive.runs USING (output_id)
JOIN _archive.units USING (output_id)
LEFT JOIN _archive.verdicts v USING (output_id, unit)
LEFT JOIN _archive.distances USING (output_id, unit)
LEFT JOIN _archive.explanations USING (output_id, unit)
