"""One module for each job. Its `run(scale, scratch)` yields a `Ratio` for each rival."""
