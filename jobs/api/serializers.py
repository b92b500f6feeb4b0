from typing import Any

from rest_framework import serializers

from jobs.api.fields import NullIsAbsent, ObjectField, RequestSerializer, TextField
from jobs.graphs.run_config import is_server_key
from jobs.models import ActionKind, MultitaskStrategy
from jobs.serializers import MoneyField
from jobs.services.submission import DEFAULT_ANSWER_TIMEOUT_SECONDS, DEFAULT_GRAPH

YEAR_SECONDS = 365 * 24 * 3600


class ConfigSerializer(RequestSerializer):
    configurable = ObjectField(required=False)
    recursion_limit = serializers.IntegerField(required=False, min_value=1, max_value=10**9)

    def validate_configurable(self, configurable: dict[str, Any]) -> dict[str, Any]:
        if taken := next(filter(is_server_key, configurable), None):
            raise serializers.ValidationError(f"The server sets {taken}.")
        return configurable


class SubmitSerializer(RequestSerializer):
    graph = serializers.CharField(default=DEFAULT_GRAPH, max_length=100)
    input = ObjectField(
        required=False, help_text="For triage: {repository, title, body}, or {issue_url}."
    )
    context = ObjectField(required=False, help_text="For a graph that has a `context_schema`.")  # type: ignore[assignment]
    config = ConfigSerializer(required=False)
    thread_id = serializers.UUIDField(
        required=False, allow_null=True, help_text="The conversation. A new id starts one."
    )
    multitask_strategy = serializers.ChoiceField(MultitaskStrategy.choices, required=False)
    issue_url = serializers.CharField(required=False, help_text="Short for input.issue_url.")
    max_cost_usd = MoneyField(required=False, allow_null=True)
    timeout_seconds = serializers.IntegerField(required=False, allow_null=True, min_value=1)
    answer_timeout_seconds = serializers.IntegerField(
        default=DEFAULT_ANSWER_TIMEOUT_SECONDS, min_value=1, max_value=YEAR_SECONDS
    )
    default_answer = serializers.JSONField(required=False, allow_null=True)
    tags = serializers.ListField(child=TextField(max_length=100), required=False, max_length=50)
    metadata = ObjectField(required=False, allow_null=True)

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        if "issue_url" in attrs:
            attrs["input"] = attrs.get("input", {}) | {"issue_url": attrs.pop("issue_url")}
        if "input" not in attrs:
            raise serializers.ValidationError({"input": "This field is required."})
        return attrs


class AnswerSerializer(RequestSerializer):
    answer = serializers.JSONField(allow_null=True)
    question_id = serializers.UUIDField(required=False, allow_null=True)


class ResumeSerializer(serializers.Serializer):
    update = ObjectField(required=False, allow_null=True, help_text="A change to the state.")  # type: ignore[assignment]
    checkpoint_id = serializers.CharField(
        required=False, allow_null=True, max_length=64, help_text="Where you saw the job stand."
    )


class ContinueSerializer(RequestSerializer):
    max_cost_usd = MoneyField(
        required=False, allow_null=True, help_text="By default, twice as much."
    )


class ReplaySerializer(NullIsAbsent):
    checkpoint_id = serializers.CharField(required=False, allow_null=True, max_length=64)
    input = ObjectField(required=False, allow_null=True)
    max_cost_usd = MoneyField(required=False, allow_null=True)
    guidance = TextField(required=False, allow_null=True, allow_blank=True)


class CheckpointSerializer(serializers.Serializer):
    checkpoint_id = serializers.CharField()
    parent_checkpoint_id = serializers.CharField(allow_null=True)
    step = serializers.IntegerField()
    next = serializers.ListField(child=serializers.CharField())
    created_at = serializers.DateTimeField()


class ActionSerializer(serializers.Serializer):
    action = serializers.ChoiceField(ActionKind.choices, source="kind")
    by = serializers.CharField(source="actor", help_text="Empty for a command.")
    created_at = serializers.DateTimeField()
