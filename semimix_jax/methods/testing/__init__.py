"""False discovery rates: a null beside a signal of unknown shape."""
