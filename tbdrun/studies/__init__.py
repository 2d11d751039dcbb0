"""Planning and running a study, a replay, or the filters on a recording."""
