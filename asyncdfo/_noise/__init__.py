"""Reads a simulator's noise from its values. The search and the audit each do that on their own."""
