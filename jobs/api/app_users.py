from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from jobs.api.fields import RequestSerializer
from jobs.api.views import ERRORS, validated
from jobs.http import caller_of
from jobs.services.erasure import belongings_of, erase_app_user


class EraseAppUserSerializer(RequestSerializer):
    identity = serializers.CharField(trim_whitespace=False)
    shared = serializers.ChoiceField(
        ["erase", "keep"],
        required=False,
        help_text="What to do where other people's data would go too. Required if there is any.",
    )
    dry_run = serializers.BooleanField(default=False, help_text="Only say what would go.")


class SharedRowSerializer(serializers.Serializer):
    kind = serializers.CharField(help_text="thread, job, assistant, cron or namespace")
    id = serializers.CharField(help_text="A UUID, or a namespace's labels with slashes between.")
    is_cut_back = serializers.BooleanField(help_text="Erasing shortens it, and does not delete it.")
    others_turns = serializers.IntegerField()
    others_crons = serializers.IntegerField()


class ErasedSerializer(serializers.Serializer):
    threads = serializers.IntegerField()
    jobs = serializers.IntegerField()
    assistants = serializers.IntegerField()
    crons = serializers.IntegerField()
    store_items = serializers.IntegerField()
    changes = serializers.IntegerField(help_text="To other people's threads and assistants.")
    shared = SharedRowSerializer(many=True, help_text="What holds other people's data too.")


class EraseAppUserView(APIView):
    """The identity is in the body, which no access log keeps."""

    @extend_schema(
        summary="Erase all that an app user left",
        request=EraseAppUserSerializer,
        responses={200: ErasedSerializer, **ERRORS},
    )
    def post(self, request: Request) -> Response:
        body = validated(EraseAppUserSerializer, request)
        named = {"identity": body["identity"], "caller": caller_of(request)}
        if body["dry_run"]:
            return Response(ErasedSerializer(belongings_of(**named)).data)
        return Response(ErasedSerializer(erase_app_user(**named, shared=body.get("shared"))).data)
