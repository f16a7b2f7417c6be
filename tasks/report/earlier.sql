-- Some units' distances in this run and the successful ones before it, with the cutoffs that applied.
-- A label names the same unit only in runs whose buckets are made alike.
WITH runs AS (
    SELECT *, (config ->> ['$.source.time', '$.source.every', '$.source.timezone'])::VARCHAR AS buckets FROM _store.runs
), outputs AS (
    SELECT run_id, output_id FROM _store.run_outputs JOIN runs USING (run_id)
    WHERE run_id = $run OR (run_id < $run AND status = 'succeeded'
                            AND buckets = (SELECT buckets FROM runs WHERE run_id = $run))
    QUALIFY dense_rank() OVER (ORDER BY run_id DESC) <= $most
), units AS (
    SELECT unnest($units::VARCHAR[]) AS unit
), known AS (
    SELECT unit, run_id, d.distance2, v.verdict,
           max(c.distance2) FILTER (c.verdict = 'mild') AS mild, max(c.distance2) FILTER (c.verdict = 'extreme') AS extreme
    FROM (FROM outputs JOIN (FROM _store.distances SEMI JOIN units USING (unit)) USING (output_id)) d
    JOIN (FROM outputs JOIN (FROM _store.verdicts SEMI JOIN units USING (unit)) USING (output_id)) v USING (run_id, unit)
    JOIN history.cutoffs c USING (run_id)
    WHERE applies_to IN ('all', CASE WHEN in_fit THEN 'kept' ELSE 'other' END)
    GROUP BY ALL
)
-- From a unit's first distance on, every run has a row, though a thin run keeps only those of flagged units.
SELECT unit, run_id, distance2, verdict, mild, extreme
FROM (SELECT unit, min(run_id) AS since FROM known GROUP BY unit)
JOIN (SELECT DISTINCT run_id FROM outputs) ON run_id >= since
LEFT JOIN known USING (unit, run_id)
ORDER BY run_id
