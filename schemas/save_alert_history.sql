-- Copies the state, incidents and alerts of the monitor's output {output} to tables that outlive its run.
DELETE FROM _store.memory;
INSERT INTO _store.memory SELECT manifest -> 'notes' FROM _store.outputs WHERE output_id = {output};

DELETE FROM _store.told;
INSERT INTO _store.told SELECT to_json(t) FROM _store.incidents t
WHERE output_id = {output} AND (told_through NOT NULL OR (SELECT (state ->> 'buckets') IS NULL FROM _store.memory));

INSERT INTO _store.alerts
SELECT alert_id, (state ->> 'run_id')::INTEGER, incident_id, kind, entity, bucket, text, {now},
       (state -> 'destinations')::VARCHAR[], details
FROM _store.raised, _store.memory WHERE output_id = {output}
