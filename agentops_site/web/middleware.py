from django.http import HttpRequest
from django.utils.deprecation import MiddlewareMixin


def is_admin_path(path: str) -> bool:
    return path.startswith("/admin/")


class OptionalSlashMiddleware(MiddlewareMixin):
    """Serves /jobs/ as /jobs. A redirect would lose the body of a POST."""

    def process_request(self, request: HttpRequest) -> None:
        if not is_admin_path(request.path_info):
            request.path_info = request.path_info.removesuffix("/") or "/"
