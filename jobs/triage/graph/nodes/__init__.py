"""One module for each agent. A node returns only what it changed."""
