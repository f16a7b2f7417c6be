-- The time of a run's newest record; NULL without a time column.
SELECT max("last") FROM _store.times JOIN _store.run_outputs USING (output_id) WHERE run_id = ?
