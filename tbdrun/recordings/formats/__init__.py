"""From files to frames and truth."""
