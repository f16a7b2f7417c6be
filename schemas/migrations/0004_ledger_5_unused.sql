-- Drops what this format no longer uses.
DROP SCHEMA _archive CASCADE;
DROP VIEW IF EXISTS _store.interactions;
DROP TABLE _store.bounds;
DROP TABLE _store.borrowed;
DROP TABLE _store.sources;
DROP TABLE _store.times;
DROP TABLE IF EXISTS _store.parts;
DROP TABLE IF EXISTS _store.renewed;
DROP TABLE IF EXISTS _store.removed;
DROP TABLE IF EXISTS _store.horizons;
DROP TABLE IF EXISTS _store.readings;
DROP TABLE IF EXISTS _store.profiles;
DROP TABLE IF EXISTS _store.seasons;
ALTER TABLE _store.latent_counts DROP COLUMN IF EXISTS settled;
ALTER TABLE _store.covariance DROP COLUMN IF EXISTS center_range;
ALTER TABLE _store.covariance DROP COLUMN IF EXISTS range_range;
CREATE OR REPLACE TABLE _store.outputs AS SELECT * EXCLUDE (thin) FROM _store.outputs ORDER BY output_id;
