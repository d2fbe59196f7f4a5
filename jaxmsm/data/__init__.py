"""Visits checked against a model, as clean arrays."""
