-- The outputs whose folders stay. Records stay in Parquet even if the database has them too, since DuckDB would
-- give durations and time zones back as other types. An output that is not whole in the database stays while
-- the next run may reuse it, or a run is pinned to it.
SELECT fingerprint FROM _store.outputs WHERE records_in <> 'pruned'
UNION
SELECT fingerprint FROM _store.stage_runs s JOIN _store.outputs USING (fingerprint)
WHERE NOT is_whole AND s.stage <> 'monitor' AND (
    run_id IN (SELECT unnest([run_id, scored_run]) FROM _store.bases) AND s.stage <> 'ingest'
    OR run_id = (SELECT max(run_id) FROM _store.runs)
    OR run_id IN (SELECT from_run FROM _store.runs) AND s.stage IN ('latent', 'baseline', 'fit', 'detect')
)
