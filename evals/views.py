from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from evals.models import Source
from evals.quality import Quality, current_quality
from jobs.api.views import ERRORS


class QualitySerializer(serializers.Serializer[Quality]):
    rolling_avg_7d = serializers.FloatField(allow_null=True)
    latest_date = serializers.DateField(allow_null=True)
    sample_size = serializers.IntegerField()
    source = serializers.ChoiceField(Source.choices, allow_null=True)  # type: ignore[assignment]


class QualityView(APIView):
    @extend_schema(
        summary="Read the mean quality score of the last seven days",
        responses={200: QualitySerializer, **ERRORS},
    )
    def get(self, request: Request) -> Response:
        return Response(QualitySerializer(current_quality()).data)
