"""What several motions are built from."""
