"""The compiled loops of the substates."""
