"""Brings any LangSmith project's figures to Prometheus, and its runs to an OTLP collector."""
