-- The queries in this folder read the temporary table `judged`, which has some units' entries in the ledger.
-- In braces: the run that shows them, and their labels as literals, by which DuckDB skips the other units' rows.
SELECT j.*, u.bucket, u.n_records, d.distance2, d.apart, v.verdict, s.stability, c.distance2 AS cutoff, from_run
FROM judged j
JOIN _store.units u ON u.output_id = aggregate_id AND u.unit = j.unit
JOIN _store.distances d ON d.output_id = fit_id AND d.unit = j.unit
JOIN _store.verdicts v ON v.output_id = detect_id AND v.unit = j.unit
LEFT JOIN _store.stability s ON s.output_id = stability_id AND s.unit = j.unit
JOIN _store.cutoffs c
  ON c.output_id = detect_id
 AND c.verdict = CASE v.verdict WHEN 'extreme' THEN 'extreme' ELSE 'mild' END
 AND c.applies_to IN ('all', CASE WHEN d.in_fit THEN 'kept' ELSE 'other' END)
LEFT JOIN (
    SELECT output_id AS fit_id, arg_max(from_run, run_id) AS from_run
    FROM _store.run_outputs JOIN _store.runs USING (run_id) WHERE run_id <= {run} GROUP BY 1
) USING (fit_id)
