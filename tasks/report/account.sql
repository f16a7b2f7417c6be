-- The queries of account.py, in the order in which it unpacks them.
SELECT started_at, status, version, from_run, config FROM _store.runs WHERE run_id = $run;

SELECT max(run_id) FILTER (run_id < $run AND status = 'succeeded') AS previous_run,
       count(*) FILTER (run_id <= $run) = $run AS none_pruned,
       arg_max_null(CASE WHEN status = 'failed' THEN 'Run ' || run_id || ' has failed since: ' || error END, run_id)
           FILTER (run_id > $run AND status <> 'trial') AS later_failure,
       max(coalesce(finished_at, started_at)) FILTER (status <> 'trial' OR run_id = $run) AS latest_end
FROM _store.runs;

SELECT change, list(unit ORDER BY distance2 DESC, unit)
FROM history.changes
LEFT JOIN (SELECT run_id, unit, fit_id AS output_id FROM _store.shown WHERE run_id = $run) USING (run_id, unit)
LEFT JOIN _store.distances USING (output_id, unit)
WHERE run_id = $run GROUP BY change;

SELECT s.stage, s.status, o.manifest, o.records_in
FROM _store.stage_runs s
LEFT JOIN _store.outputs o ON o.fingerprint = s.fingerprint AND s.status <> 'skipped'
WHERE run_id = $run ORDER BY position;

SELECT stage, message FROM _store.run_outputs JOIN _store.warnings w USING (output_id)
WHERE run_id = $run ORDER BY position, w.rowid;

SELECT stage, reason, count(*) AS n FROM history.dropped WHERE run_id = $run GROUP BY ALL ORDER BY n DESC, 1, 2;

SELECT coalesce("column", ''), reason, count(*) AS n,
       first(concat_ws(', ', file, 'line ' || line) || coalesce(': ' || left(text, 80), '') ORDER BY file, line)
FROM history.rejects WHERE run_id = $run GROUP BY 1, 2 ORDER BY n DESC, 1, 2
