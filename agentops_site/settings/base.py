"""Settings. Each one that an operator may change comes from the environment or a .env file."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

import django_stubs_ext
from django.core.exceptions import ImproperlyConfigured

from agentops_site import __version__
from agentops_site.embedded import EmbeddedServers
from agentops_site.environment import load_environment
from agentops_site.home import prepare_home, stored_secret_key

django_stubs_ext.monkeypatch()

PACKAGE_DIR = Path(__file__).resolve().parent.parent
BASE_DIR = PACKAGE_DIR.parent
_in_checkout = (BASE_DIR / "manage.py").is_file()

env = load_environment()

# Without this, loading a checkpoint imports and calls whatever class it names.
os.environ["LANGGRAPH_STRICT_MSGPACK"] = "true"

AGENTOPS_HOME = HOME = prepare_home(
    env.str("AGENTOPS_HOME", default="")
    or (BASE_DIR / ".agentops" if _in_checkout else "~/.agentops")
)
AGENTOPS_PUBLIC_URL = (
    env.str("AGENTOPS_PUBLIC_URL", default="").rstrip("/") or "http://127.0.0.1:8000"
)
_public = urlsplit(AGENTOPS_PUBLIC_URL)
if _public.scheme not in ("http", "https") or not _public.hostname:
    raise ImproperlyConfigured("AGENTOPS_PUBLIC_URL must look like https://agentops.example.com.")

DEBUG = env.bool("AGENTOPS_DEBUG", default=False)
SECRET_KEY = os.environ.get("AGENTOPS_SECRET_KEY") or stored_secret_key(HOME)
ALLOWED_HOSTS = [
    "localhost",
    "127.0.0.1",
    "[::1]",
    _public.hostname,
    *env.list("AGENTOPS_ALLOWED_HOSTS", default=[]),
]

INSTALLED_APPS = [
    "agentops_site",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "django.contrib.humanize",
    "django.contrib.postgres",
    "rest_framework",
    "django_filters",
    "django_rq",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "axes",
    "agentops_site.access",
]
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "agentops_site.web.middleware.OptionalSlashMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "axes.middleware.AxesMiddleware",
]
ROOT_URLCONF = "agentops_site.urls"
AGENTOPS_URL_MODULES: list[str] = []
AGENTOPS_SCHEDULE: list[dict[str, Any]] = []
TEMPLATES: list[dict[str, Any]] = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        # A wheel carries this folder as agentops_site/templates.
        "DIRS": [(BASE_DIR if _in_checkout else PACKAGE_DIR) / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
STATIC_URL = "/static/"
WHITENOISE_USE_FINDERS = True  # Served from the apps' own folders, with no collectstatic step.
TIME_ZONE = "UTC"
USE_I18N = False
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

# PostgreSQL and Redis

_database_url = env.str("DATABASE_URL", default="")
_redis_url = env.str("REDIS_URL", default="")
AGENTOPS_EMBEDDED = {
    "home": HOME,
    "postgres": not _database_url,
    "valkey": not _redis_url,
    "fsync": env.bool("AGENTOPS_EMBEDDED_FSYNC", default=True),
}
_embedded = EmbeddedServers(home=HOME)

if _database_url and not _database_url.startswith(("postgres://", "postgresql://")):
    raise ImproperlyConfigured("DATABASE_URL must look like postgresql://user:password@host/name.")
if _redis_url and not _redis_url.startswith(("redis://", "rediss://", "unix://")):
    raise ImproperlyConfigured("REDIS_URL must start with redis://, rediss:// or unix://.")

_database = env.db_url_config(_database_url or _embedded.postgres.url)
_database["HOST"] = _database.get("OPTIONS", {}).pop("host", _database["HOST"])
_database["ENGINE"] = "agentops_site.database"
_database["OPTIONS"] = {
    "connect_timeout": 5,
    **_database.get("OPTIONS", {}),
    "pool": {
        "min_size": 1,
        "max_size": env.at_least(4, "AGENTOPS_DATABASE_POOL_SIZE", default=12),
        "timeout": 60,
        "max_idle": 60,
        # The pool doubles its pause between attempts; starting over keeps the pause short.
        "reconnect_timeout": 3,
    },
}
DATABASES = {"default": _database}

# django-rq passes on nothing but the URL, so the timeouts go there.
_redis_address, _, _redis_query = (_redis_url or _embedded.valkey.url).partition("?")
_redis_options = {"socket_connect_timeout": 2, "socket_timeout": 5, **dict(parse_qsl(_redis_query))}
REDIS_URL = f"{_redis_address}?{urlencode(_redis_options)}"
RQ_QUEUES: dict[str, dict[str, Any]] = {
    "default": {"URL": REDIS_URL, "SERIALIZER": "rq.serializers.JSONSerializer"},
}

# Access

AUTHENTICATION_BACKENDS = [
    "axes.backends.AxesStandaloneBackend",
    "django.contrib.auth.backends.ModelBackend",
]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ("UserAttributeSimilarity", "MinimumLength", "CommonPassword", "NumericPassword")
]
LOGIN_URL = "admin:login"
LOGIN_REDIRECT_URL = "admin:index"
AGENTOPS_REVIEWER_PERMISSIONS = ["jobs.review_job", "jobs.view_job"]

AXES_FAILURE_LIMIT = 5
AXES_COOLOFF_TIME = timedelta(minutes=15)
# By the pair, so that nobody can lock out a colleague or a whole office.
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]
AXES_RESET_ON_SUCCESS = True
AXES_RESET_COOL_OFF_ON_FAILURE_DURING_LOCKOUT = False
AXES_ENABLE_RETRY_AFTER_HEADER = True
AXES_COOLOFF_MESSAGE = f"Sign-in is locked for 15 minutes after {AXES_FAILURE_LIMIT} failures."
AXES_VERBOSE = False

CSRF_TRUSTED_ORIGINS = [f"{_public.scheme}://{_public.netloc}"]
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = _public.scheme == "https"
if env.bool("AGENTOPS_HTTPS_ONLY", default=False):
    SECURE_SSL_REDIRECT = SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True
    SECURE_HSTS_SECONDS = 365 * 24 * 3600
    SECURE_REDIRECT_EXEMPT = [r"^health/?$"]  # Load balancers probe over plain HTTP.

# The API

AGENTOPS_MAX_BODY_BYTES = env.at_least(1, "AGENTOPS_MAX_BODY_BYTES", default=10 * 1024 * 1024)
DATA_UPLOAD_MAX_MEMORY_SIZE = AGENTOPS_MAX_BODY_BYTES
AGENTOPS_REQUESTS_PER_MINUTE = env.at_least(0, "AGENTOPS_REQUESTS_PER_MINUTE", default=20_000)
AGENTOPS_HTTP_THREADS = env.at_least(1, "AGENTOPS_HTTP_THREADS", default=8)

SPECTACULAR_SETTINGS: dict[str, Any] = {
    "TITLE": "AgentOps",
    "DESCRIPTION": "Run LangGraph graphs durably and within a budget.",
    "VERSION": __version__,
    "COMPONENT_SPLIT_REQUEST": True,
    "ENUM_NAME_OVERRIDES": {"JobStatusEnum": "jobs.states.JobStatus"},
    "SERVE_INCLUDE_SCHEMA": False,
    "SERVE_AUTHENTICATION": [],
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
}
REST_FRAMEWORK: dict[str, Any] = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["agentops_site.access.authentication.BearerAuthentication"],
    "DEFAULT_THROTTLE_CLASSES": ["agentops_site.access.throttling.TokenRateThrottle"],
    "DEFAULT_PARSER_CLASSES": ["jobs.api.parsers.BoundedJSONParser"],
    "EXCEPTION_HANDLER": "jobs.api.errors.handle_exception",
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAuthenticated"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "COERCE_DECIMAL_TO_STRING": False,
    "TEST_REQUEST_DEFAULT_FORMAT": "json",
}

LOGGING: dict[str, Any] = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"}},
    "handlers": {"console": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {
        "handlers": ["console"],
        "level": env.one_of(
            ["DEBUG", "INFO", "WARNING", "ERROR"], "AGENTOPS_LOG_LEVEL", default="WARNING"
        ),
    },
    "loggers": {
        "django": {"handlers": [], "level": "NOTSET"},
        # A 4xx is the caller's business, and a client that polls would fill the log with them.
        "django.request": {"level": "ERROR"},
        # It warns of each attempt to reconnect; whoever needed the connection reports the cause.
        "psycopg.pool": {"level": "ERROR"},
    },
}
