-- The new tables and columns of this format are declared in schemas/tables, and added after this script.

-- Users' own tables and views that have the name of a view which is new in this format. They keep it.
INSERT INTO _store.taken
SELECT 'main.' || lower(table_name) FROM information_schema.tables
WHERE table_catalog = current_database() AND table_schema = 'main' AND lower(table_name) IN ('neighbours', 'segments', 'marks');
