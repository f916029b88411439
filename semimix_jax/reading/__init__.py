"""The one reader: from a user's table to the `Dataset` that a model needs."""
