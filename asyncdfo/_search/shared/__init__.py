"""The coordinator's search of all other variables, above the sweep."""
