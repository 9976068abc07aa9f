"""Finds the functions that share a model, and makes their calls take turns."""
