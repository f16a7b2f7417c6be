SELECT j.unit, variable, text FROM judged j JOIN _store.segment_summaries s ON output_id = segments_id AND s.unit = j.unit
