"""Sensors, noise laws, motion and the target. Their methods take all particles at once."""
