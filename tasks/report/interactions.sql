-- The interactions among some cells, which are listed as $units and $variables.
WITH cells AS (SELECT unnest($units::VARCHAR[]) AS unit, unnest($variables::VARCHAR[]) AS variable)
SELECT unit, variable_a, variable_b, value FROM history.interactions
SEMI JOIN (SELECT unit, variable AS variable_a FROM cells) USING (unit, variable_a)
SEMI JOIN (SELECT unit, variable AS variable_b FROM cells) USING (unit, variable_b)
WHERE run_id = {run} AND unit IN ({labels})
