-- Prepares a copy of the database for a backtest, which starts with no judgment, alert, mute or mark.
UPDATE _store.runs SET status = 'partial' WHERE status = 'succeeded';
UPDATE _store.ledger SET (latent_id, baseline_id, fit_id, detect_id, explain_id, stability_id, segments_id, scored_in) =
                         (NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
DELETE FROM _store.memory;
DELETE FROM _store.told;
DELETE FROM _store.mutes;
DELETE FROM _store.marks
