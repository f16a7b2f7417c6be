-- Every object in the database named $1, to show that a copy has lost nothing.
SELECT * EXCLUDE (database_name) FROM (
    SELECT database_name, schema_name, '' AS name, '' AS detail, comment FROM duckdb_schemas()
    UNION ALL SELECT database_name, schema_name, table_name, '', comment FROM duckdb_tables()
    UNION ALL SELECT database_name, schema_name, view_name, '', comment FROM duckdb_views()
    UNION ALL SELECT database_name, schema_name, index_name, '', comment FROM duckdb_indexes()
    UNION ALL SELECT database_name, schema_name, sequence_name, '', comment FROM duckdb_sequences()
    UNION ALL SELECT database_name, schema_name, type_name, '', comment FROM duckdb_types() WHERE NOT internal
    UNION ALL SELECT database_name, schema_name, function_name, macro_definition, comment FROM duckdb_functions()
    UNION ALL SELECT database_name, schema_name, table_name, constraint_text, NULL FROM duckdb_constraints()
    UNION ALL SELECT database_name, schema_name, table_name, column_name, comment FROM duckdb_columns()
)
WHERE database_name = $1
ORDER BY ALL
