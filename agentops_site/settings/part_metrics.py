from django.core.exceptions import ImproperlyConfigured

from .base import AGENTOPS_SCHEDULE, INSTALLED_APPS, LOGGING, MIDDLEWARE, env

INSTALLED_APPS += ["observability.alerts", "observability.metrics", "observability.otlp"]
MIDDLEWARE.insert(0, "observability.metrics.middleware.measure_requests")
AGENTOPS_SCHEDULE += [
    {"task": "observability.alerts.checks.check_rules", "every": 5},
    {"task": "observability.alerts.checks.prune_history", "daily_at": "03:40"},
]

# Metrics, OTLP traces and logs

AGENTOPS_METRICS_HOST = env.str("AGENTOPS_METRICS_HOST", default="127.0.0.1")
AGENTOPS_API_METRICS_PORT = env.at_least(0, "AGENTOPS_API_METRICS_PORT", default=8001)
AGENTOPS_WORKER_METRICS_PORT = env.at_least(0, "AGENTOPS_WORKER_METRICS_PORT", default=8002)
if max(AGENTOPS_API_METRICS_PORT, AGENTOPS_WORKER_METRICS_PORT) > 65535:
    raise ImproperlyConfigured(
        "AGENTOPS_API_METRICS_PORT and AGENTOPS_WORKER_METRICS_PORT must be 65535 or less."
    )

_collector = env.str("OTEL_EXPORTER_OTLP_ENDPOINT", default="").rstrip("/")
AGENTOPS_OTLP_ENDPOINT = env.str(
    "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", default=_collector and f"{_collector}/v1/traces"
)
if AGENTOPS_OTLP_ENDPOINT and not AGENTOPS_OTLP_ENDPOINT.startswith(("http://", "https://")):
    raise ImproperlyConfigured("OTEL_EXPORTER_OTLP_ENDPOINT must look like http://collector:4318.")
AGENTOPS_OTLP_CONTENT = env.bool("AGENTOPS_OTLP_CONTENT", default=False)

LOGGING["formatters"]["plain"]["class"] = "observability.logs.PlainFormatter"
LOGGING["formatters"]["json"] = {"class": "observability.logs.JsonFormatter"}
LOGGING["handlers"]["console"]["formatter"] = env.one_of(
    ["PLAIN", "JSON"], "AGENTOPS_LOG_FORMAT", default="PLAIN"
).lower()

# Alert channels

SLACK_WEBHOOK_URL = env.str("SLACK_WEBHOOK_URL", default="").strip()
PAGERDUTY_ROUTING_KEY = env.str("PAGERDUTY_ROUTING_KEY", default="").strip()
PAGERDUTY_EVENTS_URL = env.str(
    "PAGERDUTY_EVENTS_URL", default="https://events.pagerduty.com/v2/enqueue"
).strip()
for _name, _url in (
    ("SLACK_WEBHOOK_URL", SLACK_WEBHOOK_URL),
    ("PAGERDUTY_EVENTS_URL", PAGERDUTY_EVENTS_URL),
):
    if _url and not _url.startswith(("http://", "https://")):
        raise ImproperlyConfigured(f"{_name} must start with https:// or http://.")

_email_url = env.str("EMAIL_URL", default="")
AGENTOPS_EMAIL_IS_SET = bool(_email_url)
if _email_url:
    if _email_url.partition("://")[0] not in env.EMAIL_SCHEMES:
        raise ImproperlyConfigured("EMAIL_URL must look like smtp+tls://user:password@host:587.")
    _email = env.email_url_config(_email_url)
    EMAIL_BACKEND = _email["EMAIL_BACKEND"]
    EMAIL_FILE_PATH = _email["EMAIL_FILE_PATH"]
    EMAIL_HOST = _email["EMAIL_HOST"]
    EMAIL_HOST_USER = _email["EMAIL_HOST_USER"]
    EMAIL_HOST_PASSWORD = _email["EMAIL_HOST_PASSWORD"]
    EMAIL_USE_TLS = _email.get("EMAIL_USE_TLS", False)
    EMAIL_USE_SSL = _email.get("EMAIL_USE_SSL", False)
    EMAIL_PORT = _email["EMAIL_PORT"] or (465 if EMAIL_USE_SSL else 587 if EMAIL_USE_TLS else 25)
EMAIL_TIMEOUT = 15
DEFAULT_FROM_EMAIL = env.str("AGENTOPS_EMAIL_FROM", default="AgentOps <agentops@localhost>")
AGENTOPS_ALERT_EMAILS = [each.strip() for each in env.list("AGENTOPS_ALERT_EMAILS", default=[])]
