-- What each run shows of each unit. The judgments behind an incident outlast the runs that made them.
CREATE OR REPLACE VIEW _store.behind_incidents AS
SELECT DISTINCT unnest(units) AS unit, unnest(scored_in) AS scored_in FROM _store.incidents
WHERE output_id IN (SELECT output_id FROM _store.run_outputs WHERE run_id = _store.latest()) OR told_through NOT NULL;

CREATE OR REPLACE VIEW _store.shown AS
SELECT run_id, l.* EXCLUDE (from_run, until_run)
FROM (SELECT run_id FROM _store.run_outputs WHERE stage = 'aggregate')
JOIN _store.ledger l ON from_run <= run_id AND run_id < until_run
UNION ALL
SELECT scored_in, * EXCLUDE (from_run, until_run)
FROM _store.ledger SEMI JOIN _store.behind_incidents USING (unit, scored_in)
WHERE scored_in NOT IN (SELECT run_id FROM _store.runs)
QUALIFY from_run = min(from_run) OVER (PARTITION BY unit, scored_in);

-- For each way of cutting the records into buckets: the run that the next one builds on, and the last that succeeded.
CREATE OR REPLACE VIEW _store.bases AS
SELECT bucketing, max(run_id) AS run_id, max(run_id) FILTER (status = 'succeeded') AS scored_run
FROM _store.runs WHERE bucketing NOT NULL GROUP BY bucketing
