-- Columns that format 3 adds to the tables of alerts, which belong to no stage's output.
-- details is JSON, as tasks/store/alert_details.py describes it.
ALTER TABLE _store.alerts ADD COLUMN IF NOT EXISTS details VARCHAR;
-- final is true if the alert is not tried again despite the error; retry_at is from a Retry-After header.
ALTER TABLE _store.deliveries ADD COLUMN IF NOT EXISTS final BOOLEAN;
ALTER TABLE _store.deliveries ADD COLUMN IF NOT EXISTS retry_at TIMESTAMP;
