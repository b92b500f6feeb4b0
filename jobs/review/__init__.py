"""Feedback, and the queue of jobs that a person should look at."""
