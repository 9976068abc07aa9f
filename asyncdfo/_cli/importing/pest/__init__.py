"""PEST control files."""
