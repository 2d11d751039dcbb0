"""Compiled loops for large images. They release the GIL, so that threads can share the frames."""
