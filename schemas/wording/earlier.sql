-- A label names the same unit only in runs whose buckets are made alike.
-- From a unit's first verdict on, every run has a row. A thin run keeps none on the units that it did not flag.
WITH runs AS (
    SELECT *, (config ->> ['$.source.time', '$.source.every', '$.source.timezone'])::VARCHAR AS buckets FROM _store.runs
), earlier AS (
    SELECT run_id FROM runs
    WHERE status = 'succeeded' AND run_id < {shown_in} AND buckets = (SELECT buckets FROM runs WHERE run_id = {shown_in})
    ORDER BY run_id DESC LIMIT {earlier}
), known AS (
    SELECT unit, run_id, verdict FROM _store.run_outputs JOIN _store.verdicts USING (output_id)
    WHERE unit {units} AND run_id IN (FROM earlier)
)
SELECT unit, run_id, coalesce(verdict, 'not flagged') AS verdict
FROM (SELECT unit, min(run_id) AS since FROM known GROUP BY unit)
JOIN earlier ON run_id >= since
LEFT JOIN known USING (unit, run_id)
ORDER BY run_id
