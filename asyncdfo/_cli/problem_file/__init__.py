"""Reads a problem file."""
