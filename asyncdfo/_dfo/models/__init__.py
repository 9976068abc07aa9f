"""A block's models of its values, fitted to its samples."""
