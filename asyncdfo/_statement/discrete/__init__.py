"""Variables that take whole numbers, steps, listed values or texts."""
