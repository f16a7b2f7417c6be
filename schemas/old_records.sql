-- The outputs with record-level tables beyond each stage's $keep most recently used, except those that main shows
-- and those that the next run builds on.
SELECT output_id FROM (
    SELECT output_id, o.stage, max(run_id) AS last_used,
           bool_or(run_id = (SELECT coalesce(max(run_id), 0) FROM _store.runs WHERE status = 'succeeded')
                   OR run_id IN (SELECT run_id FROM _store.bases)) AS shown
    FROM _store.outputs o JOIN _store.stage_runs USING (fingerprint)
    WHERE records_in <> 'pruned'
    GROUP BY output_id, o.stage
)
QUALIFY row_number() OVER (PARTITION BY stage ORDER BY last_used DESC) > $keep AND NOT shown
