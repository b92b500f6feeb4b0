"""Helpers that any Django program could use. Nothing here knows the product."""
