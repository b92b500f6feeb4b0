from django.contrib.auth.views import redirect_to_login
from django.http import HttpRequest, HttpResponseBase
from django.urls import reverse
from django.utils.deprecation import MiddlewareMixin


def is_admin_path(path: str) -> bool:
    return path.startswith("/admin/")


class OptionalSlashMiddleware(MiddlewareMixin):
    """Serves /jobs/ as /jobs. A redirect would lose the body of a POST."""

    def process_request(self, request: HttpRequest) -> None:
        if not is_admin_path(request.path_info):
            request.path_info = request.path_info.removesuffix("/") or "/"


class ReturnToFormMiddleware(MiddlewareMixin):
    """After a POST with no session, signing in leads to the form's page, and not to its action."""

    def process_response(
        self, request: HttpRequest, response: HttpResponseBase
    ) -> HttpResponseBase:
        if response.status_code != 302 or request.method != "POST":
            return response
        if not response["Location"].startswith(f"{reverse('admin:login')}?"):
            return response
        page = request.headers.get("Referer", "").partition(request.get_host())[2]
        return redirect_to_login(page if is_admin_path(page) else reverse("admin:index"))
