"""Ways round the points where a simulator fails."""
