import pytest

from jobs import signals
from jobs.outbox.models import Message, Webhook
from jobs.review.models import ReviewRule

LAST_STEPS = ("job_finishing", "job_screening", "job_finished", "job_publishing")


@pytest.mark.parametrize("step", [1, -1], ids=["as connected", "reversed"])
def test_a_job_ends_the_same_in_any_order_of_receivers(
    run, loopback, langsmith_server, settings, monkeypatch, step
):
    # Only its review sends this job to LangSmith.
    settings.LANGSMITH_TRACING_SAMPLING_RATE = 0
    Webhook.objects.create(name="CI", url=loopback.url, events=["job.finished"])
    ReviewRule.objects.create(name="Every job")
    for signal in (getattr(signals, name) for name in LAST_STEPS):
        monkeypatch.setattr(signal, "receivers", signal.receivers[::step])

    doubtful, failed = run("echo", {"confidence": 0.1}), run("echo", {"fail": "No"})

    assert sorted(doubtful.review_items.get().reasons) == ["low_confidence", "rule"]
    for job in (doubtful, failed):
        sent = Message.objects.get(job_id=job.pk, payload__type="job.finished").payload["data"]
        assert (sent["review_status"], sent["langsmith_run_id"]) == ("pending", str(job.pk))


def test_a_webhook_carries_what_a_receiver_connected_last_changed(run, loopback, request):
    def tag(job, **kwargs):
        job.tags = [f"{job.summary.nodes_executed} step, {job.review_status}"]

    Webhook.objects.create(name="CI", url=loopback.url, events=["job.finished"])
    signals.job_finished.connect(tag)
    request.addfinalizer(lambda: signals.job_finished.disconnect(tag))

    run("echo", {"confidence": 0.1})

    assert Message.objects.get().payload["data"]["tags"] == ["1 step, pending"]
