"""The searches for a point that refutes the answer."""
