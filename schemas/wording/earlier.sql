-- A label names the same unit only in runs whose buckets are made alike.
WITH runs AS (
    SELECT *, (config ->> ['$.source.time', '$.source.every', '$.source.timezone'])::VARCHAR AS buckets FROM _store.runs
)
SELECT unit, run_id, verdict FROM _store.run_outputs JOIN _store.verdicts USING (output_id)
WHERE unit {units} AND run_id IN (
    SELECT run_id FROM runs
    WHERE status = 'succeeded' AND run_id < {shown_in} AND buckets = (SELECT buckets FROM runs WHERE run_id = {shown_in})
    ORDER BY run_id DESC LIMIT {earlier}
)
ORDER BY run_id
