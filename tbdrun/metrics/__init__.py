"""Pure functions from trial rows to tables. They read trials a block at a time, so memory stays flat."""
