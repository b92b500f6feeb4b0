"""Redaction of what leaves, and masking of credentials in what is shown or logged."""
