"""Registered code: its rows, its index, and the triage graph's way to both."""
