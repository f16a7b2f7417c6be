-- A line for each run, for `ivflow runs`.
SELECT run_id, strftime(started_at, '%Y-%m-%d %H:%M:%S'), status,
       printf('%.1f', epoch(finished_at - started_at)),
       (SELECT count(*) FILTER (verdict <> 'regular') FROM history.scores WHERE run_id = r.run_id
        HAVING count(verdict) > 0),
       coalesce(split_part(error, chr(10), 1),
                (SELECT 'ran ' || string_agg(stage, ', ' ORDER BY position) FROM _store.stage_runs
                 WHERE run_id = r.run_id AND status = 'ran'),
                'nothing to do')
FROM runs r ORDER BY run_id
