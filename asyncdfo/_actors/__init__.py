"""The block actors, the coordinator and its gate, the seats, and the stream of events."""
