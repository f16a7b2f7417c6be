-- The latest run, and the id of the latest successful one, for `ivflow status`.
SELECT run_id, status, started_at, coalesce(finished_at, started_at), error,
       max(run_id) FILTER (status = 'succeeded') OVER ()
FROM runs ORDER BY run_id DESC LIMIT 1
