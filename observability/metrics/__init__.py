"""Measurements of jobs and requests, recorded through OpenTelemetry and served to Prometheus."""
