"""From a declaration and data to a `Program`."""
