-- Each unit's strongest interaction, of either sign.
SELECT unit, variable_a, variable_b, value FROM history.interactions
WHERE run_id = {run} AND unit IN ({units}) AND variable_a < variable_b
QUALIFY row_number() OVER (PARTITION BY unit ORDER BY abs(value) DESC, variable_a, variable_b) = 1
