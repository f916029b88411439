"""From frames and mappings to checked arrays."""
