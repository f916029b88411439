"""Columns, their codings, and the `Dataset` that holds them. Nothing here knows of a model."""
