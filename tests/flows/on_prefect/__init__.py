"""A package, so that its tests share one Prefect server, which stops after the last of them."""
