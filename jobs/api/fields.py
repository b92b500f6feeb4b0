"""Parts that every serializer of the API shares."""

from collections.abc import Mapping
from typing import Any

from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from jobs.lib.text import clean_text


class RequestSerializer(serializers.Serializer):
    """Refuses unknown fields: a misspelt budget must not be passed over in silence."""

    def to_internal_value(self, data: Any) -> Any:
        if isinstance(data, Mapping) and (unknown := sorted(data.keys() - self.fields.keys())):
            cause = f"There is no such field. Known: {', '.join(self.fields)}."
            raise serializers.ValidationError({clean_text(unknown[0]): [cause]})
        return super().to_internal_value(data)


class NullIsAbsent(RequestSerializer):
    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in attrs.items() if value is not None}


class TextField(serializers.CharField):
    """Free text. What cannot be stored is replaced, where CharField would refuse it all."""

    def to_internal_value(self, data: Any) -> str:
        return clean_text(super().to_internal_value(data))


@extend_schema_field(OpenApiTypes.OBJECT)
class ObjectField(serializers.JSONField):
    def to_internal_value(self, data: Any) -> Any:
        if not isinstance(data, dict):
            raise serializers.ValidationError("Must be a JSON object.")
        return data
