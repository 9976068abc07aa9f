"""From the three ways of stating a problem to the one canonical form."""
