from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from jobs.api.fields import RequestSerializer
from jobs.api.views import ERRORS, validated
from jobs.http import caller_of
from jobs.services.erasure import erase_app_user


class EraseAppUserSerializer(RequestSerializer):
    identity = serializers.CharField(trim_whitespace=False)


class ErasedSerializer(serializers.Serializer):
    threads = serializers.IntegerField()
    jobs = serializers.IntegerField()
    assistants = serializers.IntegerField()
    crons = serializers.IntegerField()
    store_items = serializers.IntegerField()
    shared_threads = serializers.ListField(
        child=serializers.UUIDField(), help_text="Other people's, in which they spoke. These stay."
    )


class EraseAppUserView(APIView):
    """The identity is in the body, which no access log keeps."""

    @extend_schema(
        summary="Erase all that an app user left",
        request=EraseAppUserSerializer,
        responses={200: ErasedSerializer, **ERRORS},
    )
    def post(self, request: Request) -> Response:
        body = validated(EraseAppUserSerializer, request)
        return Response(ErasedSerializer(erase_app_user(caller=caller_of(request), **body)).data)
