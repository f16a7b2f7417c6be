-- For each unit, a few words on those of its records that have these ids. Once a file has been overwritten, an id
-- may name another record: one of another unit, or one of the same unit if the file has lost some of those.
WITH records AS (
    SELECT _unit AS unit, {record} AS record, concat_ws(', ', {words}) AS words FROM {records}
), whole AS (
    SELECT j.unit FROM judged j
    JOIN _store.units u ON u.output_id = aggregate_id AND u.unit = j.unit
    JOIN (SELECT _unit, count(*) AS found FROM {records} GROUP BY 1) ON _unit = j.unit AND found >= n_records
    -- Where a later run has found the records on other lines, the ids are that run's.
    WHERE aggregate_id <= (SELECT output_id FROM _store.run_outputs WHERE run_id = {run} AND stage = 'aggregate')
)
SELECT unit, list((record, words)) FROM records SEMI JOIN whole USING (unit)
WHERE record IN (SELECT unnest(?::VARCHAR[])) GROUP BY unit
