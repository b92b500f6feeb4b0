"""Everything that changes a job or a thread, for the APIs, admin, commands and worker alike."""
