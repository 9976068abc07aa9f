"""The text of constraints: parsed to a tree, and expanded to rows."""
