SELECT j.unit, neighbour FROM judged j JOIN _store.neighbours n ON output_id = explain_id AND n.unit = j.unit ORDER BY rank
