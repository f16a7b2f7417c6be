-- The records that a newer file holds too. `files` gives each file a `place`, which is higher for a newer one.
WITH numbered AS (
    SELECT place, _file, _row, _unit AS unit, $time AS time, hash($columns) AS content, $id AS id,
           row_number() OVER (PARTITION BY place, unit, time, content ORDER BY _row) AS repeat
    FROM $records JOIN files USING (_file)
),
records AS MATERIALIZED (
    SELECT *, max(place) OVER (PARTITION BY unit, time, content, repeat) AS newest FROM numbered
),
spans AS (SELECT place, unit, min(time) AS first, max(time) AS last FROM records GROUP BY ALL),
stretches AS (
    SELECT a.place AS older, b.place AS newer, a.unit, greatest(a.first, b.first) AS first,
           least(a.last, b.last) AS last, unnest([a.place, b.place]) AS place
    FROM (SELECT DISTINCT place, newest FROM records WHERE place < newest) pair
    JOIN spans a ON a.place = pair.place JOIN spans b ON b.place = pair.newest AND b.unit = a.unit
),
counts AS (
    SELECT older, newer, count_if(place = older) AS in_older, count_if(place = newer) AS in_newer,
           count_if(place = older AND newest > older) AS shared,
           count_if(place = older AND newest > older AND repeat = 1) AS unlike,
           count(DISTINCT content) FILTER (place = older AND newest > older) AS contents
    FROM stretches JOIN records USING (place, unit) WHERE time BETWEEN first AND last GROUP BY ALL
),
-- Where records vary, equal ones are no accident, and the newer file may add to them or mend a few.
-- Where they do not, the files must agree exactly. A few equal records prove nothing if a file repeats some.
overlapping AS (
    SELECT older AS place, newer AS newest FROM counts
    WHERE (unlike >= 5 OR older NOT IN (SELECT place FROM records WHERE repeat > 1))
      AND (shared = in_older AND shared = in_newer OR 2 * contents >= shared AND shared >= 0.9 * in_older)
),
named AS (
    SELECT *, max(place) OVER same AS latest, arg_max((unit, time), place) OVER same = (unit, time) AS has_stayed
    FROM records
    WHERE id NOT NULL
      AND place IN (SELECT place FROM records GROUP BY ALL HAVING count(DISTINCT id) = count(id))
    WINDOW same AS (PARTITION BY id)
)
SELECT _file, _row, any_value(unit) AS _unit, max(newest) AS newest FROM (
    SELECT _file, _row, unit, newest FROM records SEMI JOIN overlapping USING (place, newest)
    UNION ALL
    -- Ids that start again in each file match too, but then name other units and times.
    SELECT _file, _row, unit, latest FROM named WHERE place < latest
    QUALIFY avg(has_stayed::INTEGER) OVER (PARTITION BY place, latest) >= 0.5
) GROUP BY ALL
