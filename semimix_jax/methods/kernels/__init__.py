"""Curves by kernel weighting: local likelihood, bandwidths, and the errors and checks that are theirs alone."""
