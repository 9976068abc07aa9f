"""Calls as jobs of a cluster's scheduler. A job outlives the solver, and a resumed run adopts it."""
