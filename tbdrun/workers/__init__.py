"""Where batches of trials run, and how they are stopped."""
