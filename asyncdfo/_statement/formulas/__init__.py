"""Nonlinear formulas, lowered to rows and to small smooth terms with exact derivatives."""
