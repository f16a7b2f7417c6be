"""The DuckDB file and the folder beside it."""
