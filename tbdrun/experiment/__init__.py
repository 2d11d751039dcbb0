"""Trials, seeds, workers and the result store."""
