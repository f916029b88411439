"""Declarations: families, forms, mixtures and errors. Nothing here sees data."""
