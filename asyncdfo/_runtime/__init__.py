"""What runs the numerics: block actors, the coordinator, scheduling, the journal and clusters."""
