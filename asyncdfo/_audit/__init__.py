"""Judges an answer from the statement and the raw calls alone. It imports nothing of the search."""
