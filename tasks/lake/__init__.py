"""Object storage and Delta tables, as places that hold files."""
