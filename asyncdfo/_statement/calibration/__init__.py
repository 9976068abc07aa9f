"""Measurements: how they are stated, the misfit of a call, and the errors of a fit."""
