from typing import Any

from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from jobs.api.fields import MoneyField, ObjectField, RequestSerializer, TextField
from jobs.models import Job, Purpose, ReviewStatus
from jobs.services.submission import DEFAULT_ANSWER_TIMEOUT_SECONDS, DEFAULT_GRAPH
from jobs.states import JobStatus

YEAR_SECONDS = 365 * 24 * 3600


class SubmitSerializer(RequestSerializer):
    graph = serializers.CharField(default=DEFAULT_GRAPH, max_length=100)
    input = ObjectField(
        required=False, help_text="For triage: {repository, title, body}, or {issue_url}."
    )
    context = ObjectField(required=False, help_text="For a graph that has a `context_schema`.")  # type: ignore[assignment]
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


class ReplaySerializer(RequestSerializer):
    checkpoint_id = serializers.CharField(required=False, allow_null=True, max_length=64)
    input = ObjectField(required=False, allow_null=True)
    max_cost_usd = MoneyField(required=False, allow_null=True)
    guidance = TextField(required=False, allow_null=True, allow_blank=True)

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in attrs.items() if value is not None}


class QuestionSerializer(serializers.Serializer):
    id = serializers.UUIDField()
    value = serializers.JSONField(allow_null=True)
    deadline = serializers.DateTimeField()


class JobErrorSerializer(serializers.Serializer):
    code = serializers.CharField()
    message = serializers.CharField()


class JobSerializer(serializers.Serializer):
    id = serializers.UUIDField()
    graph = serializers.CharField()
    status = serializers.ChoiceField(JobStatus.choices)
    purpose = serializers.ChoiceField(Purpose.choices)
    input = serializers.JSONField()
    output = serializers.JSONField(source="served_output", allow_null=True)
    original_output = serializers.SerializerMethodField()
    error = JobErrorSerializer(allow_null=True)
    question = serializers.SerializerMethodField()
    questions = serializers.SerializerMethodField()
    confidence = serializers.FloatField(allow_null=True)
    review_status = serializers.SerializerMethodField()
    running_cost_usd = MoneyField()
    max_cost_usd = MoneyField()
    cost_budget_exceeded = serializers.BooleanField()
    tags = serializers.ListField(child=serializers.CharField())
    metadata = serializers.JSONField()
    replay_of = serializers.UUIDField(source="replay_of_id", allow_null=True)
    langsmith_run_id = serializers.UUIDField(allow_null=True)
    langsmith_url = serializers.SerializerMethodField()
    created_at = serializers.DateTimeField()
    started_at = serializers.DateTimeField(allow_null=True)
    finished_at = serializers.DateTimeField(allow_null=True)

    @extend_schema_field(serializers.JSONField(allow_null=True))
    def get_original_output(self, job: Job) -> Any:
        """The graph's own output, where a reviewer has corrected it."""
        return None if job.corrected_output is None else job.output

    @extend_schema_field(QuestionSerializer(allow_null=True))
    def get_question(self, job: Job) -> Any:
        return next(iter(self.get_questions(job)), None)

    @extend_schema_field(QuestionSerializer(many=True))
    def get_questions(self, job: Job) -> list[Any]:
        return [QuestionSerializer(question).data for question in job.open_questions]

    @extend_schema_field(serializers.ChoiceField(ReviewStatus.choices, allow_null=True))
    def get_review_status(self, job: Job) -> str | None:
        return job.review_status or None

    def get_langsmith_url(self, job: Job) -> str | None:
        return job.langsmith_url or None


class CheckpointSerializer(serializers.Serializer):
    checkpoint_id = serializers.CharField()
    parent_checkpoint_id = serializers.CharField(allow_null=True)
    step = serializers.IntegerField()
    next = serializers.ListField(child=serializers.CharField())
    created_at = serializers.DateTimeField()
