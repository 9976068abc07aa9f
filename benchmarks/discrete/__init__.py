"""Discrete variables and the global search."""
