"""The database back end, and keeping its schema up to date."""
