"""Record-level work in bounded memory: parts, hash partitions, and the engine that maps over them."""
