"""Runs jobs: the worker, its leases, the graphs, the recorder and the budget."""
