"""Read a scenario strictly, validate it and apply overrides. Nothing here imports NumPy."""
