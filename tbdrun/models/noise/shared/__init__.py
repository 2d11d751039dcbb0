"""What the noise laws are built from."""
