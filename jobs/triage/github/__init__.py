"""Issues from GitHub, and reports back to it."""
