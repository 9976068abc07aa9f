"""The trust-region steps of one block."""
