-- Stores the sources of output {output} as their difference from the list before; see sources.sql.
-- Also removes the sources that are in no list any more.
INSERT INTO _store.source_lists SELECT {output}, coalesce(max(number), 0) + 1
FROM (SELECT number FROM _store.source_lists UNION ALL SELECT coalesce(until, since) FROM _store.source_spans);

UPDATE _store.source_spans s SET until = (SELECT max(number) FROM _store.source_lists)
WHERE until IS NULL AND NOT EXISTS (FROM {listed} l WHERE l.path = s.path AND l.sha256 = s.sha256);

INSERT INTO _store.source_spans SELECT path, sha256, bytes, (SELECT max(number) FROM _store.source_lists), NULL
FROM {listed} ANTI JOIN (FROM _store.source_spans WHERE until IS NULL) USING (path, sha256);

DELETE FROM _store.source_spans
WHERE until IS NOT NULL AND NOT EXISTS (FROM _store.source_lists WHERE number >= since AND number < until)
