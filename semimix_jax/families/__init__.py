"""The seam of component distributions: one class for each, an unknown density included."""
