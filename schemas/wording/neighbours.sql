SELECT unit, neighbour FROM {store}.neighbours WHERE output_id = {explain} AND unit {units} ORDER BY rank
