-- Everything in _store is private: users read the views in main and history.
-- There are no keys or indexes, which cost space and load time; the contracts check uniqueness.
CREATE SCHEMA _store;
CREATE SCHEMA history;

CREATE TABLE _store.format (product VARCHAR NOT NULL, version INTEGER NOT NULL);
INSERT INTO _store.format VALUES ('ivflow', 0);

-- What the views were last made from.
CREATE TABLE _store.views (name VARCHAR NOT NULL, fingerprint VARCHAR NOT NULL);

-- Times are in UTC without a zone, which some clients cannot read without another package.
CREATE TABLE _store.runs (
    run_id INTEGER NOT NULL, started_at TIMESTAMP NOT NULL, finished_at TIMESTAMP,
    status VARCHAR NOT NULL, error VARCHAR, config JSON NOT NULL, version VARCHAR NOT NULL,
    from_run INTEGER
);
CREATE TABLE _store.stage_runs (
    run_id INTEGER NOT NULL, position INTEGER NOT NULL, stage VARCHAR NOT NULL, status VARCHAR NOT NULL,
    fingerprint VARCHAR, rows_in BIGINT, rows_out BIGINT, seconds DOUBLE NOT NULL, basis JSON
);

-- An output is what a stage made under one fingerprint. Runs point at outputs, so reuse copies no rows.
CREATE TABLE _store.outputs (
    output_id INTEGER NOT NULL, stage VARCHAR NOT NULL, fingerprint VARCHAR NOT NULL, manifest JSON NOT NULL,
    -- Where its record-level tables are: 'database', 'parquet', 'pruned', or NULL if it has none.
    records_in VARCHAR
);
CREATE TABLE _store.warnings (output_id INTEGER NOT NULL, message VARCHAR NOT NULL);
CREATE TABLE _store.sources (output_id INTEGER NOT NULL, path VARCHAR, sha256 VARCHAR, bytes BIGINT);

-- Every unit has a row for every variable, in order; a missing cell has NULL bounds.
CREATE TABLE _store.intervals (
    output_id INTEGER NOT NULL, unit VARCHAR, variable VARCHAR, lower DOUBLE, upper DOUBLE,
    n_records BIGINT, lower_record VARCHAR, upper_record VARCHAR, source_lower DOUBLE, source_upper DOUBLE
);
CREATE TABLE _store.variables (
    output_id INTEGER NOT NULL, variable VARCHAR, expression VARCHAR, source_column VARCHAR
);
CREATE TABLE _store.latent_counts (output_id INTEGER NOT NULL, variable VARCHAR, counts BIGINT[]);
CREATE TABLE _store.latent (
    output_id INTEGER NOT NULL, variable VARCHAR, family VARCHAR, mean DOUBLE, second_moment DOUBLE,
    parameters JSON
);
CREATE TABLE _store.latent_cross (
    output_id INTEGER NOT NULL, variable_a VARCHAR, variable_b VARCHAR, moment DOUBLE
);
CREATE TABLE _store.barycenter (output_id INTEGER NOT NULL, variable VARCHAR, center DOUBLE, range DOUBLE);
CREATE TABLE _store.covariance (
    output_id INTEGER NOT NULL, variable_a VARCHAR, variable_b VARCHAR, covariance DOUBLE, correlation DOUBLE
);
CREATE TABLE _store.distances (
    output_id INTEGER NOT NULL, unit VARCHAR, distance2 DOUBLE, classical_distance2 DOUBLE, mallows_distance2 DOUBLE,
    n_variables INTEGER, in_fit BOOLEAN,
    -- Cutoffs are fitted to the core. A unit that is apart leaves a flat fit, and is extreme at any distance.
    in_core BOOLEAN, apart BOOLEAN
);
CREATE TABLE _store.cutoffs (
    output_id INTEGER NOT NULL, verdict VARCHAR, rule VARCHAR, level DOUBLE, distance2 DOUBLE,
    applies_to VARCHAR
);
CREATE TABLE _store.verdicts (
    output_id INTEGER NOT NULL, unit VARCHAR, farness DOUBLE, verdict VARCHAR, rank INTEGER
);
-- A pattern is a set of variables that some unit has; its precision matrix gives that unit's interactions.
CREATE TABLE _store.shapley (
    output_id INTEGER NOT NULL, unit VARCHAR, variable VARCHAR, value DOUBLE, center_part DOUBLE,
    range_part DOUBLE, cross_part DOUBLE, rank INTEGER, distance2 DOUBLE, pattern INTEGER
);
CREATE TABLE _store.precisions (
    output_id INTEGER NOT NULL, pattern INTEGER, variable_a VARCHAR, variable_b VARCHAR, value DOUBLE
);
CREATE TABLE _store.cells (
    output_id INTEGER NOT NULL, unit VARCHAR, variable VARCHAR, score DOUBLE, flagged BOOLEAN,
    expected_lower DOUBLE, expected_upper DOUBLE, reading VARCHAR, partner VARCHAR
);
CREATE TABLE _store.explanations (
    output_id INTEGER NOT NULL, unit VARCHAR, verdict VARCHAR, text VARCHAR, rank INTEGER
);
CREATE TABLE _store.stability (output_id INTEGER NOT NULL, unit VARCHAR, stability DOUBLE);

-- Stored, not derived, so that it outlives the run it compares with.
CREATE TABLE _store.changes (
    run_id INTEGER NOT NULL, unit VARCHAR, change VARCHAR, previous_verdict VARCHAR, verdict VARCHAR,
    previous_top_variable VARCHAR, top_variable VARCHAR
);
