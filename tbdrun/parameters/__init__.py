"""Declaring parameters, and reading them as people type them. Nothing here imports NumPy."""
