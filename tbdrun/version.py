"""The version numbers that a result folder records."""

__version__ = "0.2.0"

# The layout of a result folder. Raise it together with a migration, as store/format_1.py is one.
FORMAT_VERSION = 2

# Raise this when the same scenario and seed give other rows, so that old and new trials are never mixed.
RESULTS_VERSION = 1
