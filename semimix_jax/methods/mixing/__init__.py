"""A parameter with an unknown mixing density."""
