"""Fitting models to measurements, against DFO-LS and SciPy."""
