-- The tables of this format. The other scripts with this number then move the rows into them.

-- What earlier releases added outside their scripts, as far as these scripts need it.
ALTER TABLE _store.alerts ADD COLUMN IF NOT EXISTS details VARCHAR;  -- JSON, as tasks/store/journal.py has it
-- final is true if the alert is not tried again despite the error; retry_at is from a Retry-After header.
ALTER TABLE _store.deliveries ADD COLUMN IF NOT EXISTS final BOOLEAN;
ALTER TABLE _store.deliveries ADD COLUMN IF NOT EXISTS retry_at TIMESTAMP;
-- A row for each mark, in the order of marked_at; mark is NULL where one was taken back.
CREATE TABLE IF NOT EXISTS _store.marks (
    incident_id VARCHAR NOT NULL, entity VARCHAR, kind VARCHAR NOT NULL, started TIMESTAMP NOT NULL,
    through TIMESTAMP NOT NULL, moves VARCHAR, mark VARCHAR, note VARCHAR, marked_at TIMESTAMP NOT NULL
);
CREATE TABLE IF NOT EXISTS _store.source_lists (output_id INTEGER NOT NULL, number INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS _store.source_spans (
    path VARCHAR, sha256 VARCHAR, bytes BIGINT, since INTEGER NOT NULL, until INTEGER
);
CREATE TABLE IF NOT EXISTS _store.times (output_id INTEGER, bucket TIMESTAMP, first TIMESTAMP, last TIMESTAMP, records BIGINT);
ALTER TABLE _store.times ADD COLUMN IF NOT EXISTS entity VARCHAR;
ALTER TABLE _store.units ADD COLUMN IF NOT EXISTS first TIMESTAMP;
ALTER TABLE _store.units ADD COLUMN IF NOT EXISTS last TIMESTAMP;
ALTER TABLE _store.units ADD COLUMN IF NOT EXISTS records BIGINT;
CREATE TABLE IF NOT EXISTS _store.baseline (output_id INTEGER NOT NULL, unit VARCHAR);
CREATE TABLE IF NOT EXISTS _store.neighbours (output_id INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS _store.segments (output_id INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS _store.segment_summaries (output_id INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS _store.incidents (
    output_id INTEGER NOT NULL, incident_id VARCHAR, entity VARCHAR, kind VARCHAR, started TIMESTAMP,
    through TIMESTAMP, peak_unit VARCHAR, distance2 DOUBLE
);

-- For the runs from from_run up to, but without, until_run: the outputs that hold a unit's rows.
-- Those after aggregate_id are its judgment, which the run scored_in gave, and are NULL until it has one.
CREATE TABLE _store.ledger (
    unit VARCHAR NOT NULL, aggregate_id INTEGER NOT NULL, latent_id INTEGER, baseline_id INTEGER, fit_id INTEGER,
    detect_id INTEGER, explain_id INTEGER, stability_id INTEGER, segments_id INTEGER, scored_in INTEGER,
    from_run INTEGER NOT NULL, until_run INTEGER NOT NULL
);
-- A row for each use of `ivflow forget`.
CREATE TABLE _store.forgotten (forgotten_at TIMESTAMP NOT NULL, units VARCHAR[] NOT NULL);
-- The last scan of a database source, as JSON.
CREATE TABLE _store.scan (scan VARCHAR NOT NULL);

-- Set if later runs may build on this one: a JSON array of source.every, source.timezone and source.unit.
ALTER TABLE _store.runs ADD COLUMN bucketing VARCHAR;
-- Whether the database has all of an output's rows. If not, the output can be reused only from its folder.
ALTER TABLE _store.outputs ADD COLUMN is_whole BOOLEAN;
UPDATE _store.outputs SET is_whole = NOT thin;

-- Each output gets its own copy of the bounds that it borrowed.
DROP VIEW IF EXISTS _store.intervals;
CREATE TABLE _store.intervals AS
FROM _store.bounds SEMI JOIN (FROM _store.outputs WHERE NOT thin) USING (output_id)
UNION ALL
SELECT m.output_id, b.* EXCLUDE (output_id)
FROM _store.borrowed m JOIN _store.bounds b ON b.output_id = m.holder AND b.unit = m.unit
ORDER BY output_id, unit;

-- Whole lists of sources become spans. Their numbers are negative, so that they come before any later list.
CREATE TEMP TABLE listed AS SELECT *, -dense_rank() OVER (ORDER BY output_id DESC) AS number FROM _store.sources;
INSERT INTO _store.source_lists SELECT DISTINCT output_id, number FROM listed;
INSERT INTO _store.source_spans
SELECT path, sha256, bytes, min(number), max(number) + 1
FROM (SELECT *, number - row_number() OVER (PARTITION BY path, sha256, bytes ORDER BY number) AS span FROM listed)
GROUP BY path, sha256, bytes, span;

-- Users' own tables and views that have the name of a view which is new in this format. They keep it.
INSERT INTO _store.taken
SELECT 'main.' || lower(table_name) FROM information_schema.tables
WHERE table_catalog = current_database() AND table_schema = 'main' AND lower(table_name) IN ('incident_units', 'alert_incidents');
