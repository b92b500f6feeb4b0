"""The Django project: settings, URLs, access, embedded servers and the `serve` command."""

__version__ = "0.1.0"
