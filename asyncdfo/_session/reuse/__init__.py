"""A solver that begins with samples: from its own folder, from other runs, or from tables."""
