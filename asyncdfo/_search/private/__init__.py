"""A block's own search of the variables that no other part of the problem sees."""
