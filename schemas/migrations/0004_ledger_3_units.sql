-- Gives stored units, cells and manifests what a run needs in order to build on them.

-- A tag ends in a hash of the settings that change what an interval means. Settings that are off are left out
-- of it, since earlier releases did not have them all.
CREATE TEMP TABLE aggregates AS
SELECT output_id, ingest_id, started_at, manifest -> '$.notes.definitions.variables' AS meanings,
       json_array_length(config, '$.source.unit') AS n_keys,
       replace(replace(regexp_replace(config ->> '$.source.every', 'm$', 'min'), 'mo', 'month'), 'q', 'quarter')::INTERVAL AS every,
       (SELECT left(md5(string_agg(fullkey || atom, ' ' ORDER BY fullkey)), 8) FROM json_tree(config)
        WHERE regexp_matches(fullkey, '^\$\.(source\.(where|percent|units|every|timezone)|aggregate\.trim|dedupe|assign)\b')
          AND atom::VARCHAR NOT IN ('null', 'false', '""')) AS settings
FROM (
    SELECT DISTINCT ON (a.output_id) a.output_id, a.manifest, i.output_id AS ingest_id, config, started_at
    FROM (FROM _store.stage_runs JOIN _store.outputs USING (fingerprint, stage) WHERE stage = 'aggregate') a
    JOIN (FROM _store.stage_runs JOIN _store.outputs USING (fingerprint, stage) WHERE stage = 'ingest') i USING (run_id)
    JOIN _store.runs USING (run_id) WHERE run_id > 0
    UNION ALL
    SELECT output_id, manifest, NULL, config, NULL FROM archived WHERE stage = 'aggregate'
);
CREATE TEMP TABLE tags AS
SELECT output_id, key AS variable, key || '=' || (value ->> '$') || ' #' || settings AS tag FROM aggregates, json_each(meanings);

CREATE OR REPLACE TABLE _store.intervals AS
SELECT i.*, tag, false AS is_hidden FROM _store.intervals i LEFT JOIN tags USING (output_id, variable) ORDER BY output_id, unit;

-- Times were noted only with [alerts] or source.lookback, and of a large source the database has only the last.
CREATE TEMP TABLE spans AS
SELECT a.output_id, entity, bucket, min(first) AS first, max(last) AS last, sum(records)::BIGINT AS records
FROM aggregates a JOIN _store.times t ON t.output_id = a.ingest_id GROUP BY ALL;

-- A wrong clock can date a record in the future.
CREATE TEMP TABLE newest AS
SELECT output_id, max(last) FILTER (last < started_at + INTERVAL 1 DAY) AS newest_record
FROM (SELECT output_id, last FROM spans UNION ALL SELECT output_id, last FROM _store.units) JOIN aggregates USING (output_id)
GROUP BY output_id;

-- Records whose times are not known are taken to cover their bucket. Format 1 may not tell a unit's keys.
CREATE OR REPLACE TABLE _store.units AS
SELECT output_id, unit, entity, bucket, n_records, complete,
       coalesce(keys, list_resize([]::VARCHAR[], n_keys)) AS keys,
       coalesce(u.records, CASE WHEN n_records = 0 THEN s.records ELSE coalesce(n_records, 1) END) AS records,
       coalesce(u.first, CASE WHEN s.records >= n_records THEN s.first WHEN n_records IS DISTINCT FROM 0 THEN bucket END) AS first,
       coalesce(u.last, s.last, CASE WHEN n_records IS DISTINCT FROM 0 THEN bucket + every - INTERVAL 1 MICROSECOND END) AS last,
       coalesce(has_values, false) AS has_values, false AS is_misdated
FROM _store.units u
LEFT JOIN aggregates USING (output_id)
LEFT JOIN spans s USING (output_id, entity, bucket)
LEFT JOIN (SELECT output_id, unit, count(lower) > 0 AS has_values FROM _store.intervals GROUP BY ALL) USING (output_id, unit)
ORDER BY output_id, unit;

UPDATE _store.outputs o SET manifest = json_merge_patch(manifest, {
    'tables': {'units': coalesce((manifest ->> '$.tables.units')::BIGINT, (manifest ->> '$.rows_out')::BIGINT)},
    'notes': {'tags': n.tags, 'newest_record': n.newest_record}
}::JSON)
FROM (FROM (SELECT output_id, json_group_object(variable, tag) AS tags FROM tags GROUP BY ALL) LEFT JOIN newest USING (output_id)) n
WHERE n.output_id = o.output_id;

-- A null removes its key.
UPDATE _store.outputs SET manifest = json_merge_patch(manifest, '{
    "tables": {"times": null, "parts": null, "renewed": null, "removed": null, "horizons": null, "readings": null,
               "profiles": null, "seasons": null},
    "notes": {"base": null, "recipe": null, "dataset": null, "since": null, "with_old_units": null, "sizes": null}
}');
