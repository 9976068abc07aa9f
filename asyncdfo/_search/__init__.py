"""Discrete variables and the global search: many local runs, and the choice of where to make them."""
