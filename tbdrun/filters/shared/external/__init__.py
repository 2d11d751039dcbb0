"""Filters that run in another process: the exchange with it, the process itself, and the filter in front of both."""
