SELECT unit, variable, text FROM _store.segment_summaries WHERE output_id = {segments} AND unit {units}
