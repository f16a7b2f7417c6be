-- Makes the ledger's open rows those of run {run}: what run {base} showed, with the changes in the temporary
-- tables `renewed`, `removed` and `scored`. Rows that a run in between has closed, such as a trial, open again.
CREATE OR REPLACE TEMP TABLE affected AS
SELECT unit FROM renewed UNION SELECT unit FROM removed UNION SELECT unit FROM scored
UNION SELECT unit FROM _store.ledger WHERE from_run > {base} OR until_run BETWEEN {base} + 1 AND {run};

CREATE OR REPLACE TEMP TABLE wanted AS
SELECT * EXCLUDE (from_run, until_run) FROM _store.ledger SEMI JOIN affected USING (unit) ANTI JOIN removed USING (unit)
ANTI JOIN (FROM renewed WHERE has_changed) USING (unit)
WHERE from_run <= {base} AND {base} < until_run;

-- Where only a unit's bookkeeping is new, such as the lines that its records are on, earlier runs take that too.
CREATE OR REPLACE TEMP TABLE replaced AS SELECT unit, aggregate_id FROM wanted SEMI JOIN renewed USING (unit) WHERE {is_ordinary};
UPDATE _store.ledger l SET aggregate_id = {aggregate} FROM replaced r WHERE l.unit = r.unit AND l.aggregate_id = r.aggregate_id;
UPDATE wanted SET aggregate_id = {aggregate} WHERE unit IN (SELECT unit FROM renewed);
INSERT INTO wanted BY NAME SELECT unit, {aggregate} AS aggregate_id FROM renewed WHERE has_changed;

UPDATE wanted w SET latent_id = s.latent_id, baseline_id = s.baseline_id, fit_id = s.fit_id, detect_id = s.detect_id,
                    explain_id = s.explain_id, stability_id = s.stability_id, segments_id = s.segments_id, scored_in = s.scored_in
FROM scored s WHERE s.unit = w.unit;

UPDATE _store.ledger l SET until_run = {run} WHERE until_run = {open} AND unit IN (FROM affected) AND NOT EXISTS (
    FROM wanted w WHERE w.unit = l.unit AND w.aggregate_id = l.aggregate_id AND w.scored_in IS NOT DISTINCT FROM l.scored_in
);
INSERT INTO _store.ledger BY NAME
SELECT *, {run} AS from_run, {open} AS until_run FROM wanted ANTI JOIN (FROM _store.ledger WHERE until_run = {open}) USING (unit)
