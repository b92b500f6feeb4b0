"""The LangSmith mirror, and what is read back from there. The only importer of the SDK."""

__all__ = ["trace_headers"]


def trace_headers() -> dict[str, str]:
    """HTTP headers that put another service's runs under the calling step of this job.

    Empty outside a job, and for a job that is not traced.
    """
    # Here, so that a graph which imports this can still be loaded without Django.
    from django.apps import apps

    if not apps.ready:
        return {}
    from observability.langsmith.traceable import current_headers

    return current_headers()
