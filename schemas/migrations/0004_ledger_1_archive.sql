-- Moves the rows of format 3's archive, if there is one, into the store. There, an output_id stood for a whole
-- run. Here each stage of that run becomes an output, under a fingerprint that no kept run has.
CREATE SCHEMA IF NOT EXISTS _archive;
CREATE TABLE IF NOT EXISTS _archive.runs (output_id INTEGER, since_run INTEGER, dataset VARCHAR, config JSON, outputs JSON);

CREATE TEMP TABLE archived AS
SELECT (SELECT coalesce(max(output_id), 0) FROM _store.outputs) + row_number() OVER (ORDER BY archive_id, stage) AS output_id,
       md5('archived ' || archive_id || stage) AS fingerprint, *
FROM (
    SELECT output_id AS archive_id, since_run, dataset, config, stage, outputs -> stage AS manifest
    FROM _archive.runs, unnest(json_keys(outputs)) stages(stage)
)
WHERE stage NOT IN ('dedupe', 'assign', 'monitor');

INSERT INTO _store.outputs BY NAME
SELECT output_id, stage, fingerprint, json_merge_patch(manifest, {'fingerprint': fingerprint}::JSON) AS manifest, false AS is_whole
FROM archived;

CREATE TEMP MACRO moved(name, of_stage) AS TABLE
SELECT a.output_id, t.* EXCLUDE (output_id) FROM query_table(name) t
JOIN archived a ON a.archive_id = t.output_id AND a.stage = of_stage ORDER BY a.output_id;

CREATE TABLE IF NOT EXISTS _archive.units AS FROM _store.units LIMIT 0;
INSERT INTO _store.units BY NAME FROM moved('_archive.units', 'aggregate');
CREATE TABLE IF NOT EXISTS _archive.intervals AS FROM _store.intervals LIMIT 0;
INSERT INTO _store.intervals BY NAME FROM moved('_archive.intervals', 'aggregate');
CREATE TABLE IF NOT EXISTS _archive.variables AS FROM _store.variables LIMIT 0;
INSERT INTO _store.variables BY NAME FROM moved('_archive.variables', 'aggregate');
CREATE TABLE IF NOT EXISTS _archive.latent AS FROM _store.latent LIMIT 0;
INSERT INTO _store.latent BY NAME FROM moved('_archive.latent', 'latent');
CREATE TABLE IF NOT EXISTS _archive.latent_cross AS FROM _store.latent_cross LIMIT 0;
INSERT INTO _store.latent_cross BY NAME FROM moved('_archive.latent_cross', 'latent');
CREATE TABLE IF NOT EXISTS _archive.baseline AS FROM _store.baseline LIMIT 0;
INSERT INTO _store.baseline BY NAME FROM moved('_archive.baseline', 'baseline');
CREATE TABLE IF NOT EXISTS _archive.barycenter AS FROM _store.barycenter LIMIT 0;
INSERT INTO _store.barycenter BY NAME FROM moved('_archive.barycenter', 'fit');
CREATE TABLE IF NOT EXISTS _archive.covariance AS FROM _store.covariance LIMIT 0;
INSERT INTO _store.covariance BY NAME FROM moved('_archive.covariance', 'fit');
CREATE TABLE IF NOT EXISTS _archive.distances AS FROM _store.distances LIMIT 0;
INSERT INTO _store.distances BY NAME FROM moved('_archive.distances', 'fit');
CREATE TABLE IF NOT EXISTS _archive.cutoffs AS FROM _store.cutoffs LIMIT 0;
INSERT INTO _store.cutoffs BY NAME FROM moved('_archive.cutoffs', 'detect');
CREATE TABLE IF NOT EXISTS _archive.verdicts AS FROM _store.verdicts LIMIT 0;
INSERT INTO _store.verdicts BY NAME FROM moved('_archive.verdicts', 'detect');
CREATE TABLE IF NOT EXISTS _archive.shapley AS FROM _store.shapley LIMIT 0;
INSERT INTO _store.shapley BY NAME FROM moved('_archive.shapley', 'explain');
CREATE TABLE IF NOT EXISTS _archive.precisions AS FROM _store.precisions LIMIT 0;
INSERT INTO _store.precisions BY NAME FROM moved('_archive.precisions', 'explain');
CREATE TABLE IF NOT EXISTS _archive.cells AS FROM _store.cells LIMIT 0;
INSERT INTO _store.cells BY NAME FROM moved('_archive.cells', 'explain');
CREATE TABLE IF NOT EXISTS _archive.neighbours AS FROM _store.neighbours LIMIT 0;
INSERT INTO _store.neighbours BY NAME FROM moved('_archive.neighbours', 'explain');
CREATE TABLE IF NOT EXISTS _archive.explanations AS FROM _store.explanations LIMIT 0;
INSERT INTO _store.explanations BY NAME FROM moved('_archive.explanations', 'explain');
CREATE TABLE IF NOT EXISTS _archive.stability AS FROM _store.stability LIMIT 0;
INSERT INTO _store.stability BY NAME FROM moved('_archive.stability', 'stability');
CREATE TABLE IF NOT EXISTS _archive.segments AS FROM _store.segments LIMIT 0;
INSERT INTO _store.segments BY NAME FROM moved('_archive.segments', 'segments');
CREATE TABLE IF NOT EXISTS _archive.segment_summaries AS FROM _store.segment_summaries LIMIT 0;
INSERT INTO _store.segment_summaries BY NAME FROM moved('_archive.segment_summaries', 'segments');
