"""Finding and reading the sources."""
