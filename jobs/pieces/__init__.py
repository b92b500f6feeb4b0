"""Cutting values into pieces, so that what repeats is stored once, and joining them again."""
