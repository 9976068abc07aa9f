"""Text to and from a simulator: decks, numbers and outputs."""
