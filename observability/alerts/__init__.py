"""Rules that an admin edits, checked against our own data, and their messages."""
