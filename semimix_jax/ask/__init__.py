"""The numbers that a solved model gives."""
