"""One trial: its truth, its frames, and each filter on them."""
