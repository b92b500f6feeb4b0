"""A repository's earlier issues, which show duplicates and teach triage its kinds."""
