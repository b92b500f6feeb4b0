"""Each test reads the bytes that LangSmith was sent."""

import pytest

from jobs.review.intake import give_feedback
from jobs.review.services import decide
from jobs.services.permissions import Caller
from observability.langsmith.experiments import Example, Result, Score, mirror_experiment
from tests.fakes.langsmith import API_KEY

PRIVATE = [
    "ada@example.com",
    "415-555-0132",
    "078-05-1120",
    "sk-proj-Ab3dEf6hIj9kLm2nOp5qRs8t",
    "CUST-48151",
    API_KEY,
]
TEXT = "marmalade " + " and ".join(PRIVATE)


@pytest.fixture
def everything(server, settings, traced, deliver, openai_server, member, reviewer):
    """Puts TEXT in every place that a user or a model can write to, and returns the wire."""

    def send():
        settings.AGENTOPS_REDACT_PATTERNS = [r"CUST-\d+"]
        openai_server.responder = lambda body: TEXT
        given = {"metadata": {"note": TEXT, PRIVATE[0]: 1, "region": "north"}, "tags": [PRIVATE[0]]}
        job = traced("functions", {"prompt": TEXT, "model": "gpt-4o"}, **given)
        traced("confirms", {"fail": TEXT})
        traced("insists", {"prompt": TEXT})
        give_feedback(job_id=job.pk, caller=Caller(member), positive=False, comment=TEXT)
        decide(
            item_id=job.review_items.get().pk,
            caller=Caller(reviewer),
            verdict="corrected",
            output={"replies": [TEXT]},
            note=TEXT,
        )
        example = Example({"text": TEXT}, {"text": TEXT}, {"note": TEXT})
        tried = traced("echo", example.input, purpose="eval")
        results = [Result(example, tried, [Score("quality_score", 3, TEXT)])]
        mirror_experiment(key="1", name="a", dataset="b", results=results, metadata={"note": TEXT})
        deliver()
        assert len(server.feedback) == 4
        return server.wire

    return send


def test_personal_data_and_credentials_never_leave(everything, monkeypatch):
    monkeypatch.setenv("LANGSMITH_COST_RULE_ID", "a-setting-of-ours")
    wire = everything()

    assert [each for each in [*PRIVATE, "a-setting-of-ours"] if each in wire] == []
    assert "marmalade [email] and [phone] and [ssn] and [secret] and [redacted]" in wire


def test_the_allow_list_sends_only_named_fields(everything, settings, server):
    settings.AGENTOPS_LANGSMITH_ALLOWED_FIELDS = ["model", "region"]
    wire = everything()

    assert "marmalade" not in wire.lower()
    root = next(run for run in server.runs.values() if run["name"] == "functions")
    assert (root["inputs"], root["extra"]["metadata"]["region"]) == ({"model": "gpt-4o"}, "north")
    assert "graph_error: [withheld]" in wire


def test_errors_and_comments_can_be_named_in_the_allow_list(everything, settings, server):
    settings.AGENTOPS_LANGSMITH_ALLOWED_FIELDS = ["error", "comment"]

    assert "ValueError: marmalade [email]" in everything()
    assert any("marmalade" in each.get("comment", "") for each in server.feedback.values())


@pytest.mark.parametrize(("hidden", "shown"), [("inputs", "outputs"), ("outputs", "inputs")])
def test_inputs_and_outputs_can_each_be_hidden(everything, settings, server, hidden, shown):
    setattr(settings, f"LANGSMITH_HIDE_{hidden.upper()}", True)
    everything()

    for kept in (server.runs.values(), server.examples.values()):
        assert not any(each.get(hidden) for each in kept)
        assert any(each.get(shown) for each in kept)
    corrections = [each.get("correction") for each in server.feedback.values()]
    assert any(corrections) == (hidden == "inputs")
    assert '"total_tokens"' in server.wire


def test_a_graph_that_turns_the_tracer_on_opens_no_second_way(server, traced):
    job = traced("insists", {"prompt": "Hi"})

    assert job.status == "completed"
    assert set(server.runs) == {str(job.pk), *(str(span.pk) for span in job.spans.all())}
    assert set(job.spans.values_list("agent", flat=True)) == {"insist"}


def test_a_users_metadata_cannot_pose_as_ours(server, traced):
    forged = {"job_id": "another", "usage_metadata": {"total_cost": 9}, "ls_model_name": "x"}
    job = traced("echo", metadata=forged)

    metadata = server.runs[str(job.pk)]["extra"]["metadata"]
    assert {key: metadata[key] for key in forged if key in metadata} == {"job_id": str(job.pk)}
