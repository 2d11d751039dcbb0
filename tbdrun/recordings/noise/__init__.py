"""The noise of a recording: fitting laws to it, and injecting targets into it."""
