"""The seam of terms: one class for each way in which a parameter can depend on the rows."""
