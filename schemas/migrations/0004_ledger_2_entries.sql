-- Fills the ledger with what each kept run showed.

UPDATE _store.runs SET bucketing = latest.bucketing FROM (
    SELECT json_array(config -> '$.source.every', config -> '$.source.timezone', config -> '$.source.unit')::VARCHAR AS bucketing,
           max(run_id) AS run_id
    FROM _store.runs WHERE status = 'succeeded' AND (config ->> '$.source.time') NOT NULL GROUP BY 1
) latest WHERE latest.run_id = runs.run_id;

-- A maker is a kept run or an archived one. Of runs with the same judgments, the first gave them.
CREATE TEMP TABLE makers AS
WITH made AS (
    SELECT run_id, NULL AS archive_id, stage, output_id
    FROM _store.stage_runs JOIN _store.outputs USING (fingerprint, stage)
    SEMI JOIN (FROM _store.runs WHERE status <> 'failed') USING (run_id)
    UNION ALL SELECT NULL, archive_id, stage, output_id FROM archived
), stages AS (
    FROM made PIVOT (any_value(output_id) AS id FOR stage IN (
        'aggregate', 'latent', 'baseline', 'fit', 'detect', 'explain', 'stability', 'segments'
    ))
)
SELECT row_number() OVER () AS maker, *,
       min(run_id) OVER (PARTITION BY latent_id, baseline_id, fit_id, detect_id, explain_id, stability_id, segments_id) AS scored_in
FROM stages WHERE aggregate_id NOT NULL;

-- The archive did not note which run scored its rows. Failing all else, it is the run that archived them.
UPDATE makers m SET scored_in = coalesce(
    nullif((outputs ->> '$.monitor.notes.run_id')::INTEGER, 0),
    (SELECT max(run_id) FROM _store.stage_runs JOIN _store.runs r USING (run_id)
     WHERE fingerprint = (outputs ->> '$.explain.fingerprint') AND run_id <= since_run AND r.status = 'succeeded'),
    since_run
) FROM _archive.runs a WHERE a.output_id = m.archive_id;

CREATE TEMP TABLE made_units AS
SELECT maker, unit, bool_or(is_judged) AS is_judged FROM (
    SELECT maker, unit, false AS is_judged FROM makers JOIN _store.units ON output_id = aggregate_id
    UNION ALL SELECT maker, unit, true FROM makers JOIN _store.baseline ON output_id = baseline_id
    UNION ALL SELECT maker, unit, true FROM makers JOIN _store.distances ON output_id = fit_id
) GROUP BY ALL;

-- A run with settled buckets also showed the archive of its own source; a thin one only the flagged units there.
CREATE TEMP TABLE showing AS
WITH own AS (
    SELECT run_id, maker, unit, is_judged FROM makers JOIN made_units USING (maker) WHERE run_id NOT NULL
), of_archive AS (
    SELECT r.run_id, m.maker, unit, is_judged
    FROM makers r JOIN _store.outputs o ON o.output_id = r.aggregate_id AND (manifest ->> '$.notes.recipe') NOT NULL
    JOIN _archive.runs a ON a.since_run <= r.run_id AND a.dataset = (manifest ->> '$.notes.dataset')
    JOIN makers m ON m.archive_id = a.output_id
    JOIN made_units u ON u.maker = m.maker
    WHERE NOT thin OR unit IN (SELECT unit FROM _archive.explanations)
)
FROM own UNION ALL FROM of_archive ANTI JOIN own USING (run_id, unit);

-- Archived units that no later run will build on, such as those of an unrelated source, go to runs of their own.
-- Their negative ids put them before all others, and their bucketing keeps them from being pruned or built on.
CREATE TEMP TABLE set_aside AS
SELECT -dense_rank() OVER (ORDER BY dataset) AS run_id, archive_id, config, maker, unit, is_judged
FROM makers JOIN _archive.runs a ON a.output_id = archive_id JOIN made_units USING (maker)
ANTI JOIN (FROM showing SEMI JOIN (FROM _store.runs WHERE bucketing NOT NULL) USING (run_id)) USING (maker, unit);

INSERT INTO showing SELECT run_id, maker, unit, is_judged FROM set_aside;
INSERT INTO _store.runs BY NAME
SELECT run_id, first.started_at, first.version, 'partial' AS status, arg_max(config, archive_id) AS config,
       json_array('set aside', run_id, [])::VARCHAR AS bucketing
FROM set_aside, (SELECT started_at, version FROM _store.runs ORDER BY run_id LIMIT 1) first GROUP BY ALL;
INSERT INTO _store.stage_runs BY NAME
SELECT run_id, (stage = 'aggregate')::INTEGER AS position, stage, 'reused' AS status, fingerprint, 0 AS seconds
FROM (SELECT run_id, max(archive_id) AS archive_id FROM set_aside GROUP BY ALL) JOIN archived USING (archive_id)
WHERE stage IN ('ingest', 'aggregate');

-- One entry stands for successive runs that show the same rows of a unit.
INSERT INTO _store.ledger BY NAME
WITH places AS (
    SELECT run_id, row_number() OVER runs AS place, lead(run_id, 1, 2147483647) OVER runs AS next_run
    FROM (SELECT run_id FROM makers WHERE run_id NOT NULL UNION SELECT run_id FROM set_aside)
    WINDOW runs AS (ORDER BY run_id)
), latest AS (  -- a unit may have been archived twice
    SELECT run_id, unit, aggregate_id, CASE WHEN is_judged THEN {
        latent_id: latent_id, baseline_id: baseline_id, fit_id: fit_id, detect_id: detect_id, explain_id: explain_id,
        stability_id: stability_id, segments_id: segments_id, scored_in: scored_in
    } END AS judgment
    FROM showing JOIN (SELECT * EXCLUDE (run_id) FROM makers) USING (maker)
    QUALIFY row_number() OVER (PARTITION BY run_id, unit ORDER BY archive_id DESC) = 1
), stretches AS (
    SELECT *, place - row_number() OVER (PARTITION BY unit, aggregate_id, judgment ORDER BY place) AS stretch
    FROM latest JOIN places USING (run_id)
)
SELECT unit, aggregate_id, judgment.*, min(run_id) AS from_run, max(next_run) AS until_run
FROM stretches GROUP BY unit, aggregate_id, judgment, stretch ORDER BY from_run, unit;
