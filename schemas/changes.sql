-- What changed from run $before (NULL for none) to run $after.
-- Units match only if their buckets are made alike: the week 2024-03-04 is not the day 2024-03-04.
WITH differing AS (
    SELECT unit FROM _store.ledger
    WHERE (from_run <= $after AND $after < until_run) IS DISTINCT FROM coalesce(from_run <= $before AND $before < until_run, false)
), scores AS NOT MATERIALIZED (
    SELECT run_id, unit, verdict, top_variable, buckets FROM history.scores SEMI JOIN differing USING (unit) JOIN (
        SELECT run_id, (config ->> ['$.source.time', '$.source.every', '$.source.timezone'])::VARCHAR AS buckets
        FROM _store.runs
    ) USING (run_id)
), regular_again AS (
    -- With [alerts] and no time column, an outlier that vanishes with a quarter of the records is not resolved.
    SELECT CASE WHEN bool_or(stage = 'monitor' AND status = 'ran' AND run_id = $after)
                 AND (SELECT (config ->> '$.source.time') IS NULL FROM _store.runs WHERE run_id = $after)
                 AND max(rows_out) FILTER (stage = 'ingest' AND run_id = $after)
                     < 0.75 * max(rows_out) FILTER (stage = 'ingest' AND run_id = $before)
                THEN 'gone' ELSE 'resolved' END AS word
    FROM _store.stage_runs
)
SELECT * FROM (
    SELECT unit,
           CASE
               WHEN a.verdict IS NULL THEN CASE WHEN b.verdict <> 'regular' THEN 'gone' END
               WHEN a.verdict = 'regular' THEN CASE WHEN b.verdict <> 'regular' THEN (SELECT word FROM regular_again) END
               WHEN coalesce(b.verdict, 'regular') = 'regular' THEN 'new'
               WHEN b.verdict = 'mild' AND a.verdict = 'extreme' THEN 'escalated'
               WHEN b.verdict = 'extreme' AND a.verdict = 'mild' THEN 'eased'
               WHEN b.top_variable <> a.top_variable THEN 'new_driver'
           END AS change,
           b.verdict AS previous_verdict, a.verdict,
           b.top_variable AS previous_top_variable, a.top_variable
    FROM (FROM scores WHERE run_id = $after) a
    FULL JOIN (FROM scores WHERE run_id = $before) b USING (unit, buckets)
)
WHERE change IS NOT NULL
ORDER BY change, unit
