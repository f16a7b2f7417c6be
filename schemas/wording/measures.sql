SELECT m.* FROM judged j JOIN _store.measures m ON m.output_id = baseline_id AND m.unit = j.unit
