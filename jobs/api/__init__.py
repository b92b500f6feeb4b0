"""The HTTP routes of jobs. A view validates, and calls one service."""
