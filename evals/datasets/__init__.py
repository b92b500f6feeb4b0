"""Examples, and the files, jobs and reviews that they come from."""
