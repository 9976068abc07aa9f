"""A whole run: searches propose an answer, and the audit judges it, until one stands."""
