-- What format 3 adds to the tables of alerts, which belong to no stage's output.
-- details is JSON, as tasks/store/alert_details.py describes it.
ALTER TABLE _store.alerts ADD COLUMN IF NOT EXISTS details VARCHAR;
-- final is true if the alert is not tried again despite the error; retry_at is from a Retry-After header.
ALTER TABLE _store.deliveries ADD COLUMN IF NOT EXISTS final BOOLEAN;
ALTER TABLE _store.deliveries ADD COLUMN IF NOT EXISTS retry_at TIMESTAMP;

-- A row for each mark, in the order of marked_at; mark is NULL where one was taken back.
CREATE TABLE IF NOT EXISTS _store.marks (
    incident_id VARCHAR NOT NULL, entity VARCHAR, kind VARCHAR NOT NULL, started TIMESTAMP NOT NULL,
    through TIMESTAMP NOT NULL, moves VARCHAR, mark VARCHAR, note VARCHAR, marked_at TIMESTAMP NOT NULL
);
