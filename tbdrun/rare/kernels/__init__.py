"""The compiled loop behind the weights."""
