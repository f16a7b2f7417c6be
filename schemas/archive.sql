-- The rows that were archived together count as one run, for the view of interactions.
CREATE OR REPLACE VIEW _archive.run_outputs AS SELECT output_id AS run_id, output_id FROM _archive.runs;

-- The archived rows that each run shows: those that it or an earlier one added. A thin run shows only flagged units'.
CREATE OR REPLACE VIEW _archive.shown AS
SELECT r.run_id, a.output_id, o.thin
FROM _store.run_outputs r JOIN _store.outputs o USING (output_id) JOIN _archive.runs a ON a.since_run <= r.run_id
WHERE o.stage = 'aggregate' AND (o.manifest ->> '$.notes.recipe') IS NOT NULL
  AND (o.manifest ->> '$.notes.dataset') = a.dataset
