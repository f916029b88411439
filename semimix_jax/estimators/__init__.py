"""Estimators as pure JAX functions of a `Problem`. None knows a family by name."""
