"""Calls on this machine, and the edges of its event loop."""
