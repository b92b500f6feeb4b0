"""Uses a release as its users would, and keeps what it stored and answered."""
