-- Before format 4, a unit's count lacked the records that source.where or a later stage left out. Without them,
-- the next run would take the unit for corrected. This is no part of the migration, as the records may be gone.
UPDATE _store.units u SET records = counted.records FROM (
    SELECT unit, aggregate_id, records FROM _store.shown JOIN (
        SELECT _unit AS unit, count(*) AS records
        FROM (SELECT _unit FROM main.records UNION ALL SELECT _unit FROM main.dropped WHERE stage = 'ingest') GROUP BY ALL
    ) USING (unit) WHERE run_id = _store.latest()
) counted
WHERE u.output_id = aggregate_id AND u.unit = counted.unit AND u.records < counted.records
