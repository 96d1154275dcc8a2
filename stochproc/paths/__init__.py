"""Stored paths: their knots, and reading them at any time."""
