"""Pages run only this site's own script files, and load nothing from another host."""

import re

from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.deprecation import MiddlewareMixin

POLICY = {
    "default-src": "'none'",
    "script-src": "'self'",
    "style-src": "'self'",
    "img-src": "'self' data:",
    "connect-src": "'self'",
    "form-action": "'self'",
    "base-uri": "'none'",
    "frame-ancestors": "'none'",
}
RQ_PAGES = "/admin/django_rq/"
# Swagger UI and django-rq style their pages inline.
STYLED_INLINE = ("/docs", RQ_PAGES)
# django-rq's inline script calls a jQuery plug-in that Django no longer has. A browser would log
# an error for it, whether the policy allowed it or not.
_RQ_SCRIPT = re.compile(rb'<script type="text/javascript">[^<]*\.actions\(\)[^<]*</script>')


class ContentSecurityPolicyMiddleware(MiddlewareMixin):
    def process_response(
        self, request: HttpRequest, response: HttpResponseBase
    ) -> HttpResponseBase:
        if response.get("Content-Type", "").startswith("text/html") and not _is_debug_page(
            response
        ):
            policy = dict(POLICY)
            if request.path_info.startswith(STYLED_INLINE):
                policy["style-src"] += " 'unsafe-inline'"
            if request.path_info.startswith(RQ_PAGES) and isinstance(response, HttpResponse):
                response.content = _RQ_SCRIPT.sub(b"", response.content)
            header = "; ".join(f"{name} {sources}" for name, sources in policy.items())
            response.headers.setdefault("Content-Security-Policy", header)
        return response


def _is_debug_page(response: HttpResponseBase) -> bool:
    return settings.DEBUG and response.status_code in (404, 500)
