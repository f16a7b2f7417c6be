-- What changes.sql needs of history.scores, without the archive.
SELECT run_id, unit, verdict, top_variable
FROM (FROM _store.run_outputs JOIN _store.verdicts USING (output_id))
LEFT JOIN (
    SELECT run_id, unit, variable AS top_variable FROM _store.run_outputs JOIN _store.shapley USING (output_id) WHERE rank = 1
) USING (run_id, unit)
