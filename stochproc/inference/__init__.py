"""Densities of transitions and of passages, and fitting a model to data."""
