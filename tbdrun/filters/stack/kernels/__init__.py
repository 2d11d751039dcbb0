"""The compiled loops of `stack`."""
