"""Runs the periodic tasks, without RQ: they must work when no worker is alive."""
