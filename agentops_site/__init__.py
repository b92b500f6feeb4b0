"""The Django project: settings, URLs, access, embedded servers and the `serve` command."""
