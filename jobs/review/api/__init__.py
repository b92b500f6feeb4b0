"""The HTTP routes of feedback and review."""
