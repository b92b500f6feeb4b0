"""Rank a repository's files for an issue, each with the chance that it is the one to change."""
