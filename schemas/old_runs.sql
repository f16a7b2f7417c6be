-- The runs beyond the newest $keep, except the one that main shows, the one that the config pins ($pinned),
-- those that later runs build on, and any whose model a kept run uses.
-- Idle runs are counted apart, so that they push out no other.
WITH RECURSIVE kept (run_id) AS (
    SELECT run_id FROM _store.runs
    WHERE run_id IN (SELECT run_id FROM _store.runs WHERE NOT idle ORDER BY run_id DESC LIMIT $keep)
       OR run_id IN (SELECT run_id FROM _store.runs ORDER BY run_id DESC LIMIT $keep)
       OR run_id = (SELECT max(run_id) FROM _store.runs WHERE status = 'succeeded')
       OR run_id = $pinned OR run_id IN (SELECT unnest([run_id, scored_run]) FROM _store.bases)
    UNION
    SELECT from_run FROM _store.runs JOIN kept USING (run_id) WHERE from_run IS NOT NULL
)
SELECT run_id FROM _store.runs ANTI JOIN kept USING (run_id)
