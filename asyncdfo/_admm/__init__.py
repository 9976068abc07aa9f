"""The coordinator's numerics: canonical form, sweep, outer loop and joint step. Synchronous, with no I/O."""
