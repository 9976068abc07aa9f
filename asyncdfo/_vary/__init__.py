"""Solves a problem for each of several values of one of its numbers."""
