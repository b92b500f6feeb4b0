"""The outbox channel: hands each kind of message to what sends it."""

from collections.abc import Sequence

from django.conf import settings

from jobs.outbox.channels import Channel, DeliveryError, register
from jobs.outbox.models import Message
from observability.langsmith import experiment_sending, sending
from observability.langsmith.api import Api
from observability.langsmith.mirror import CHANNEL
from observability.langsmith.models import Trace
from observability.langsmith.projects import look_up_project


@register
class LangSmith(Channel):
    name = CHANNEL
    batch_size = 25

    def send_batch(self, messages: Sequence[Message]) -> None:
        if not settings.LANGSMITH_TRACING:
            raise DeliveryError("LANGSMITH_TRACING is off, so nothing is sent.", retry_after=60)
        traces = [message for message in messages if message.payload["kind"] == "trace"]
        with Api() as api:
            sending.send_traces(api, [message.job_id for message in traces if message.job_id])
            for message in messages:
                if message not in traces:
                    _send(api, message)


def _send(api: Api, message: Message) -> None:
    payload = message.payload
    match payload["kind"]:
        case "project":
            look_up_project(api)
        case "examples":
            experiment_sending.send_examples(api, payload)
        case "experiment":
            experiment_sending.send_experiment(api, payload)
        case "result" if message.job_id:
            experiment_sending.send_result(api, payload, message.job_id)
        case "feedback" if trace := _trace(api, message):
            sending.send_feedback(api, trace, payload["feedback"])
        case "review" if trace := _trace(api, message):
            sending.send_review(api, trace, payload)
        case "queue" if trace := _trace(api, message):
            sending.send_to_queue(api, trace)
        case "slow" if trace := _trace(api, message):
            sending.send_slow_tag(api, trace)


def _trace(api: Api, message: Message) -> Trace | None:
    """None once the job is erased. A trace that was given up on gets another try."""
    assert message.job_id is not None
    sending.send_traces(api, [message.job_id])
    return Trace.objects.filter(job=message.job_id).first()
