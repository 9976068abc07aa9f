"""Runs problems with links: the numerics see a problem without any, and their points become real calls."""
