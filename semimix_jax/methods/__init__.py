"""A room for each method, with its setup, estimator, engine, checks and panels."""
