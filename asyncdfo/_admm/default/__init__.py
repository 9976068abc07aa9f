"""The default schedule: joint steps, the outer loop that they need, and when to stop."""
