"""Rare false-alarm rates: against closed forms and direct counts, their cost, and the figure."""
