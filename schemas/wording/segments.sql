SELECT unit, variable, text FROM {store}.segment_summaries WHERE output_id = {segments} AND unit {units}
