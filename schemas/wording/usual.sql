-- These columns take the place of those in cells.sql.
SELECT unit, variable, usual_lower AS typical_lower, usual_upper AS typical_upper, scale AS deviation, whose,
       holiday, usual_mean, bucket, n_records
FROM (FROM {store}.baseline WHERE output_id = {baseline} AND unit {units}
      UNION ALL BY NAME SELECT NULL::VARCHAR AS holiday, NULL::DOUBLE AS usual_mean WHERE false)  -- format 2 lacks these
JOIN (FROM {store}.units WHERE output_id = {aggregate} AND unit {units}) USING (unit)
