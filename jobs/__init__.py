"""A job's life: submitted, run within a budget, recorded and reviewed."""
