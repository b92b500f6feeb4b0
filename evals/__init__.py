"""Datasets, scorers, experiments and daily results."""
