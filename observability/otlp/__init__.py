"""Traces over OTLP, with the GenAI conventions."""
