"""Read a scenario strictly, apply overrides, and check that the parts it names go together."""
