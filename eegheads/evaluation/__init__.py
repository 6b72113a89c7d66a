"""Who is held out, what a model scores on them, and whether a difference is real."""
