"""Nonlinear formulas: as a graph, with exact derivatives, and lowered to rows and small smooth terms."""
