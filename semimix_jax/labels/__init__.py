"""The seam of labels: one class for each way in which rows can share a component."""
