-- Runs share most of their sources, so each is stored once. The outputs' lists of sources are numbered, and a
-- source is in those from `since` up to, but without, `until`.
CREATE OR REPLACE VIEW _store.all_sources AS
SELECT output_id, path, sha256, bytes
FROM _store.source_lists JOIN _store.source_spans ON number >= since AND number < coalesce(until, 2147483647);
CREATE OR REPLACE VIEW history.sources AS
SELECT run_id, path, sha256, bytes FROM _store.run_outputs JOIN _store.all_sources USING (output_id)
