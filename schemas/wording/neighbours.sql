SELECT unit, neighbour FROM _store.neighbours WHERE output_id = {explain} AND unit {units} ORDER BY rank
