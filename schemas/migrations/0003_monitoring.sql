-- The new tables and columns of this format are declared in schemas/tables, and added after this script.

-- Users' own tables and views that have the name of a view which is new in this format. They keep it.
INSERT INTO _store.taken
SELECT 'main.' || lower(table_name) FROM information_schema.tables
WHERE table_catalog = current_database() AND table_schema = 'main' AND lower(table_name) IN ('neighbours', 'segments', 'marks');

-- A row for each mark, in the order of marked_at; mark is NULL where one was taken back.
CREATE TABLE _store.marks (
    incident_id VARCHAR NOT NULL, entity VARCHAR, kind VARCHAR NOT NULL, started TIMESTAMP NOT NULL,
    through TIMESTAMP NOT NULL, moves VARCHAR, mark VARCHAR, note VARCHAR, marked_at TIMESTAMP NOT NULL
);
