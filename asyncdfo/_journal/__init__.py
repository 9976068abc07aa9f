"""The run folder: its records, and what they say of a run."""
