"""Surrogate models on plain arrays."""
