"""The jitted loops under the filters."""
