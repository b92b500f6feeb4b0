from datetime import timedelta

import pytest
from django.conf import settings as django_settings
from django.utils import timezone
from django.utils.module_loading import import_string

from agentops_site.access.roles import Role, ensure_user
from jobs.graphs.stores import open_store
from jobs.models import Job, Question, StoreItem, Thread
from jobs.outbox.models import Webhook, WebhookEvent
from jobs.review.intake import give_feedback
from jobs.review.services import decide
from jobs.runtime.inline import run_here
from jobs.services import retention
from jobs.services.permissions import SYSTEM, Caller
from jobs.services.questions import answer_question
from jobs.services.repeats import Extent
from jobs.services.replays import replay_job
from jobs.services.threads import TTL, create_thread, duplicate_thread
from jobs.storage.checkpoint_history import list_checkpoints
from tests.support.tables import tables_holding


def age(days):
    moment = timezone.now() - timedelta(days=days)
    Job.objects.exclude(finished_at=None).update(finished_at=moment)
    return moment


def catch_up():
    """What the scheduler copies from jobs, such as the search index."""
    for entry in django_settings.AGENTOPS_SCHEDULE:
        if entry["task"].startswith("jobs.search."):
            import_string(entry["task"])()


@pytest.fixture
def marked(turn, thread, member):
    """A conversation with a marker wherever a job can put text. Each marker names its place."""
    Webhook.objects.create(url="http://127.0.0.1:9/", events=list(WebhookEvent.values))
    given = {
        "metadata": {"note": "markmetadata"},
        "config": {"tags": ["marktag"], "configurable": {"note": "markconfig"}},
    }
    asked = turn(thread, "ask", input={"notes": ["markinput"]}, **given)
    asked.questions.update(value="markquestion")
    answering = run_here(
        answer_question(
            job_id=asked.pk, answer="markanswer", caller=Caller(member), deliver=False
        ).pk
    )
    give_feedback(job_id=answering.pk, caller=Caller(member), positive=False, comment="markcomment")
    reviewer = ensure_user(username="rita", role=Role.REVIEWER)
    item = answering.review_items.get()
    decide(
        item_id=item.pk,
        caller=Caller(reviewer),
        verdict="corrected",
        output={"notes": ["markcorrection"]},
        note="marknote",
    )
    failed = turn(thread, "fails", input={"notes": []})
    run_here(replay_job(job_id=failed.pk, caller=Caller(member), guidance="markguidance").pk)
    catch_up()
    places = "metadata tag config input question answer comment correction note guidance"
    markers = [*(f"mark{place}" for place in places.split()), "no such order"]
    assert all(map(tables_holding, markers))
    return markers


def leftovers(markers):
    catch_up()
    return {marker: found for marker in markers if (found := tables_holding(marker))}


def test_erasing_a_turn_erases_its_thread_and_leaves_no_text_in_any_table(marked, thread):
    retention.erase_job(job_id=thread.jobs.earliest("created_at").pk, caller=SYSTEM)

    assert leftovers([*marked, thread.pk]) == {}


def test_a_turn_can_be_erased_with_its_replays_and_the_copies_of_its_thread(turn, thread, member):
    first = turn(thread, "notes", input={"notes": ["marktea"]})
    turn(thread, "notes", input={"notes": []})
    replay = run_here(replay_job(job_id=first.pk, caller=Caller(member)).pk)
    assert replay.thread != thread
    between = duplicate_thread(Thread.objects.get(pk=thread.pk))
    turn(duplicate_thread(between), "notes", input={"notes": []})
    retention.erase_thread(between.pk)
    other = turn(create_thread(caller=Caller(member))[0], "notes", input={"notes": []})

    retention.erase_job(job_id=first.pk, caller=SYSTEM, extent=Extent.ALL)

    assert leftovers(["marktea"]) == {}
    assert (Job.objects.get(), Thread.objects.get()) == (other, other.thread)


def test_a_copy_and_a_replay_that_went_on_stay_unless_they_are_chosen(
    turn, thread, member, admin_client
):
    first = turn(thread, "notes", input={"notes": ["tea"]})
    turn(thread, "notes", input={"notes": []})
    twin = duplicate_thread(Thread.objects.get(pk=thread.pk))
    _, went_on = (run_here(replay_job(job_id=first.pk, caller=Caller(member)).pk) for _ in "12")
    own_turns = {turn(each, "notes", input={"notes": ["own"]}) for each in (twin, went_on.thread)}

    page = admin_client.get(f"/admin/jobs/job/{first.pk}/delete/").text
    retention.erase_job(job_id=first.pk, caller=SYSTEM)

    chosen, not_chosen = page.split('value="repeats" checked')[1].split('value="all">')
    assert "1 thread: " in chosen and "2 threads: " in not_chosen and str(twin.pk) in not_chosen
    assert set(Job.objects.all()) == {went_on, *own_turns}
    assert set(Thread.objects.all()) == {twin, went_on.thread}


def test_erasing_a_turn_of_a_copy_leaves_the_original(turn, thread):
    first = turn(thread, "notes", input={"notes": ["tea"]})
    twin = duplicate_thread(Thread.objects.get(pk=thread.pk))
    on_twin = turn(twin, "notes", input={"notes": []})

    retention.erase_job(job_id=on_twin.pk, caller=SYSTEM, extent=Extent.ALL)

    assert (Job.objects.get(), Thread.objects.get()) == (first, thread)


def test_pruning_leaves_no_text_in_any_table_but_the_examples_that_were_kept_on_purpose(
    marked, thread, settings
):
    settings.AGENTOPS_KEEP_UNUSED_THREADS_DAYS = 400
    Thread.objects.update(updated_at=age(401))

    retention.prune()

    assert set().union(*leftovers([*marked, thread.pk]).values()) <= {"evals_example"}


def test_a_closed_questions_text_and_answer_go_with_the_jobs_contents(run, member):
    job = run("asks")
    job.questions.update(value="markquestion")
    answer_question(job_id=job.pk, answer="markanswer", caller=Caller(member), deliver=False)
    run_here(job.pk)
    age(15)

    retention.prune()

    assert not Question.objects.exclude(value=None, answer=None).exists()
    assert leftovers(["markquestion"]) == {}


def test_a_thread_outlives_its_jobs_however_long_it_is_unused(turn, thread):
    long_ago = "long ago " * 500  # It is stored in pieces, which the job's output shares.
    turn(thread, "ask", input={"notes": [long_ago]})
    Thread.objects.update(updated_at=age(999))

    assert retention.prune().jobs == 1

    assert Thread.objects.get(deleted_at=None).values["notes"] == [long_ago, "one"]
    assert turn(thread, "ask", command={"resume": "yes"}).output["notes"][:3] == [
        long_ago,
        "one",
        {"sure": "yes"},
    ]


def test_a_stateless_run_keeps_its_state_and_its_users_details_only_as_long_as_contents(turn):
    caller = Caller(app_user_details={"identity": "ada", "token": "markcredential"})
    job = turn(None, "notes", caller=caller, input={"notes": []})
    age(15)

    retention.prune()

    assert leftovers(["markcredential"]) == {}
    assert Thread.objects.get().values is None and "checkpoints" not in tables_holding(job.pk)


def test_threads_and_items_expire_by_their_own_time(turn, member):
    caller, store = Caller(member), open_store("site")
    gone, trimmed, busy, fresh = threads = [
        create_thread(caller=caller, ttl=TTL(60, strategy))[0]
        for strategy in ("delete", "keep_latest", "delete", "delete")
    ]
    for thread in threads:
        turn(thread, "notes", input={"notes": []})
    turn(busy, "notes", input={}, after_seconds=3600, to_its_end=False)
    (
        store.put(("a",), "old", {}, ttl=1e-9, index=False),
        store.put(("a",), "new", {}, ttl=60, index=False),
    )
    Thread.objects.exclude(pk=fresh.pk).update(expires_at=timezone.now())

    retention.drop_expired()

    assert list(Thread.objects.exclude(deleted_at=None)) == [gone]
    assert [len(list_checkpoints(thread.jobs.earliest("created_at"))) for thread in threads] == [
        0,
        1,
        4,
        4,
    ]
    assert turn(trimmed, "notes", input={"notes": []}).output["notes"] == ["one", "two"] * 2
    assert [item.key for item in StoreItem.objects.all()] == ["new"]


def test_a_side_thread_expires_with_its_parent_and_no_sooner(thread):
    side, _ = create_thread(caller=Caller(thread.owner), parent_id=thread.pk)

    for expired, left in ((side, 2), (thread, 0)):
        Thread.objects.filter(pk=expired.pk).update(expires_at=timezone.now())
        retention.drop_expired()

        assert Thread.objects.filter(deleted_at=None).count() == left
