"""What several sensors are built from."""
