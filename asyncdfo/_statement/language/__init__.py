"""The text of constraints and objectives: parsed to a tree, and expanded to rows."""
