"""What is said of splines and random effects once the solvers have fitted them: errors, tests, checks and panels."""
