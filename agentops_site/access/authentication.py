from django.contrib.auth.models import User
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from rest_framework.authentication import BaseAuthentication
from rest_framework.exceptions import AuthenticationFailed
from rest_framework.request import Request

from .models import ApiToken
from .tokens import digest_of


class BearerAuthentication(BaseAuthentication):
    """One query and no write. Nothing is cached, so a revocation holds at once."""

    def authenticate(self, request: Request) -> tuple[User, ApiToken] | None:
        words = request.META.get("HTTP_AUTHORIZATION", "").split()
        if not words:
            return None
        if len(words) != 2 or words[0].lower() != "bearer":
            raise AuthenticationFailed("Write the header as 'Authorization: Bearer TOKEN'.")
        try:
            token = ApiToken.objects.select_related("user").get(digest=digest_of(words[1]))
        except ApiToken.DoesNotExist:
            raise AuthenticationFailed("The token is not known.") from None
        if token.revoked_at:
            raise AuthenticationFailed("The token has been revoked.")
        if token.is_expired:
            raise AuthenticationFailed("The token has expired.")
        if not token.user.is_active:
            raise AuthenticationFailed("The token's user is deactivated.")
        return token.user, token

    def authenticate_header(self, request: Request) -> str:
        return "Bearer"


class BearerScheme(OpenApiAuthenticationExtension):
    target_class = BearerAuthentication
    name = "bearer"

    def get_security_definition(self, auto_schema: object) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer"}
