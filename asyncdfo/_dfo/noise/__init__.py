"""How much of a value is noise."""
