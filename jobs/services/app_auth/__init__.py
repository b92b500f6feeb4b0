"""The manifest's `auth`: its handlers, and the gate that asks them what a caller may reach."""
