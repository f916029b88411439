"""Standard errors, information matrices, intervals and profiles."""
