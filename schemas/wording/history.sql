-- Each unit's judgments up to the one that it has, oldest first, with the cutoffs that applied.
-- A label names the same unit only in runs whose buckets are made alike.
WITH runs AS (
    SELECT run_id, status, (config ->> '$.source.time') NOT NULL AS is_timed,
           (config ->> ['$.source.time', '$.source.every', '$.source.timezone'])::VARCHAR AS buckets
    FROM _store.runs
), comparable AS (
    FROM runs
    WHERE run_id = {run}
       OR run_id < {run} AND status = 'succeeded' AND buckets = (SELECT buckets FROM runs WHERE run_id = {run})
), judgments AS (
    -- With a time column, runs go on showing a judgment that one of them gave. Without, each gives its own.
    SELECT DISTINCT unit, CASE WHEN is_timed THEN scored_in ELSE run_id END AS run_id, fit_id, detect_id
    FROM comparable JOIN _store.ledger ON from_run <= run_id AND run_id < until_run
    WHERE unit IN ({units}) AND detect_id NOT NULL
)
SELECT j.unit, run_id, d.distance2, v.verdict,
       max(c.distance2) FILTER (c.verdict = 'mild') AS mild, max(c.distance2) FILTER (c.verdict = 'extreme') AS extreme
FROM judgments j
JOIN _store.distances d ON d.output_id = fit_id AND d.unit = j.unit
JOIN _store.verdicts v ON v.output_id = detect_id AND v.unit = j.unit
JOIN _store.cutoffs c ON c.output_id = detect_id AND applies_to IN ('all', CASE WHEN in_fit THEN 'kept' ELSE 'other' END)
GROUP BY ALL
UNION ALL BY NAME
-- Without a time column, a run that lacks a unit which an earlier one had leaves a gap.
SELECT unit, run_id
FROM (SELECT unit, min(run_id) AS since FROM judgments GROUP BY unit)
JOIN comparable ON run_id > since AND NOT is_timed
ANTI JOIN judgments USING (unit, run_id)
ORDER BY run_id
