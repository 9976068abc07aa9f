"""Constraints and the objective: read, stacked into rows, checked for conflicts, and measured at a point."""
