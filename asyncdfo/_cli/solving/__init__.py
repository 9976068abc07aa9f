"""The commands that solve a problem."""
