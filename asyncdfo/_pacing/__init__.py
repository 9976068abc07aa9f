"""How a run with `priority = "time"` uses its workers. docs/method.md has the pseudocode."""
