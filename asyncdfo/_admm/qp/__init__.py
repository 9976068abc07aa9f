"""A convex quadratic plus g, and the ways to minimize it."""
