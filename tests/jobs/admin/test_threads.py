from datetime import timedelta
from decimal import Decimal

from django.utils import timezone

from jobs.models import Job, Thread
from jobs.review.intake import give_feedback
from jobs.services.permissions import Caller
from jobs.services.threads import create_thread
from tests.support.factories import JobFactory
from tests.support.pages import submit, visible_text

THREADS = "/admin/jobs/thread/"


def long_thread(owner, turns):
    thread, _ = create_thread(caller=Caller(owner))
    messages, start = [], timezone.now() - timedelta(days=1)
    for n in range(1, turns + 1):
        messages = [*messages[-4:], ["user", f"Question {n}."], ["ai", f"Reply {n}."]]
        JobFactory(
            completed=True,
            owner=owner,
            thread=thread,
            input={"messages": messages[-2:-1]},
            output={"messages": messages},
            running_cost_usd=Decimal("0.01"),
            created_at=start + timedelta(seconds=n),
        )
    return f"{THREADS}{thread.pk}/change/"


def test_a_person_tries_a_graph_and_goes_on_in_its_thread(reviewer_client, say, run_newest):
    new = f"{THREADS}add/?graph=counter"

    assert "Write a message." in visible_text(submit(reviewer_client, new, "Send"))
    path = submit(reviewer_client, new, "Send", {"Message": "One"}).url
    run_newest()
    submit(reviewer_client, path, "Send", {"Message": "Two"})
    run_newest()

    text = visible_text(reviewer_client.get(path))
    assert "User One Assistant Reply 1. Turn 1" in text
    assert "User Two Assistant Reply 2. Turn 2" in text


def test_a_graph_without_messages_is_tried_through_its_own_fields(reviewer_client, say, run_newest):
    submit(reviewer_client, f"{THREADS}add/?graph=echo", "Send", {"Text": "hello"})

    job = run_newest()
    assert (job.input, job.output["text"]) == ({"text": "hello"}, "HELLO")


def test_the_first_turns_context_holds_for_the_next(reviewer_client, say, run_newest):
    typed = {"Message": "Hi", "Name": "Ada"}
    path = submit(reviewer_client, f"{THREADS}add/?graph=greeter", "Send", typed).url
    run_newest()
    submit(reviewer_client, path, "Send", {"Message": "Hi again"})

    assert run_newest().output["messages"][-1]["content"] == "Hello, Ada."


def test_a_reviewer_does_not_write_in_another_persons_thread(reviewer_client, say):
    path = f"{THREADS}{say('counter', 'Mine').thread_id}/change/"

    assert "Only its owner writes" in reviewer_client.get(path).text
    assert reviewer_client.post(path, {"send": "", "message": "Hi"}).status_code == 403
    assert Job.objects.count() == 1


def test_a_long_thread_loses_its_middle_which_is_a_click_away(
    reviewer_client, member, django_assert_max_num_queries
):
    path = long_thread(member, 60)

    with django_assert_max_num_queries(20):
        newest = visible_text(reviewer_client.get(path))
    earlier = visible_text(reviewer_client.get(path, {"until": 40}))

    assert "60 turns · $0.60" in newest
    assert "39 turns are left out here" in newest
    assert [f"Reply {n}." in newest for n in (1, 40, 41, 60)] == [True, False, True, True]
    assert [f"Reply {n}." in earlier for n in (20, 21, 40, 41)] == [False, True, True, False]


def test_the_list_has_the_last_question_and_the_figures(reviewer_client, member):
    long_thread(member, 3)
    give_feedback(
        job_id=Job.objects.earliest("created_at").pk, caller=Caller(member), positive=False
    )

    text = visible_text(reviewer_client.get(THREADS))

    assert "Question 3." in text
    assert "Idle 3 $0.03 – 1 down 1 in review member" in text


def test_a_thread_whose_turns_ran_elsewhere_is_not_said_to_have_none(reviewer_client, member):
    create_thread(caller=Caller(member))
    assert "Idle 0 " in visible_text(reviewer_client.get(THREADS))

    Thread.objects.update(checkpoint_id="imported")

    assert "Idle 0 " not in visible_text(reviewer_client.get(THREADS))


def test_the_page_is_sent_again_only_once_it_has_changed(reviewer_client, say, member):
    job = say("counter", "Hi")
    path = f"{THREADS}{Thread.objects.get().pk}/change/"
    seen = {"If-None-Match": reviewer_client.get(path).context["version"]}

    assert reviewer_client.get(path, headers=seen).status_code == 304
    give_feedback(job_id=job.pk, caller=Caller(member), positive=False)

    assert "Thumbs down In review" in visible_text(reviewer_client.get(path, headers=seen))


def test_a_secret_in_a_jobs_context_is_masked(reviewer_client):
    job = JobFactory(context={"api_key": "hunter2hunter2"}, config={"configurable": {"a": "shown"}})

    page = reviewer_client.get(f"/admin/jobs/job/{job.pk}/change/").text

    assert "shown" in page and "hunter2" not in page


def test_a_thumb_on_the_threads_page_keeps_the_comment(reviewer_client, reviewer, member):
    path, job = long_thread(member, 1), Job.objects.get()
    give_feedback(job_id=job.pk, caller=Caller(reviewer), positive=True, comment="Polite")

    typed = {"action": "down", "from_thread": ""}
    response = reviewer_client.post(f"/admin/jobs/job/{job.pk}/act/", typed)

    assert response.url == f"{path}#turn-{job.pk}"
    assert list(job.feedback.values_list("positive", "comment")) == [(False, "Polite")]
