"""The steps that turn recorded frames into a target in plain noise."""
