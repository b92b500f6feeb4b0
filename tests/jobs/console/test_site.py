import re
from uuid import UUID

import pytest
from django.contrib import admin
from django.contrib.auth.context_processors import PermWrapper
from django.template import Context, Template
from django.template.loader import render_to_string
from django.test import Client
from django.urls import reverse

from jobs.console.display import duration, markdown, usd
from tests.support.factories import SpanFactory, UserFactory


def console_paths(item):
    job, reviews = f"/admin/jobs/job/{item.job_id}", "/admin/review/reviewitem"
    return [
        *(f"{job}/{page}/" for page in ("change", "act", "replay", "delete", "history")),
        *(f"/admin/jobs/job/{page}" for page in ("", "add/", "export/")),
        *(f"{reviews}/{page}" for page in ("", "next/", "export/")),
        *(f"{reviews}/{item.pk}/{page}/" for page in ("change", "hold")),
        *(f"/admin/jobs/thread/{page}" for page in ("", "add/", f"{item.job_id}/change/")),
        *(f"/admin/jobs/thread/tokens/{item.job_id}/", "/admin/jobs/question/"),
        *(f"{reviews}/of/{item.job_id}/", f"{reviews}/notes/{item.job_id}/{item.job_id}/"),
        *("/admin/review/feedback/", "/admin/review/feedback/export/"),
        f"/admin/spans/{item.job_id}/{SpanFactory(job=item.job).pk}/",
    ]


def test_staff_without_a_role_see_nothing(client, queued):
    item = queued(input={"title": "A secret"})
    client.force_login(UserFactory(is_staff=True))

    for path in console_paths(item):
        assert (client.get(path).status_code, client.post(path).status_code) == (403, 403), path
    home = client.get("/admin/").text
    assert "cannot see jobs" in home
    assert "A secret" not in home and "/admin/jobs/" not in home


def test_a_stranger_is_sent_to_sign_in(client, queued):
    for path in ["/admin/", *console_paths(queued())]:
        assert client.get(path).url.startswith("/admin/login/"), path


@pytest.mark.parametrize(
    ("path", "status", "advice"),
    [
        ("auth/user/", 403, "Ask an admin"),
        ("django_rq/dashboard/", 403, "Ask an admin"),
        ("nowhere/", 404, "Check the address"),
        (f"jobs/job/{UUID(int=1)}/change/", 404, "may have been deleted"),
        (f"review/reviewitem/of/{UUID(int=1)}/", 404, "The job has no review."),
        ("review/feedback/?user__password__startswith=a", 400, "a filter that this page"),
        pytest.param("jobs/job/?" + "a=1&" * 20_000, 400, "try with less", id="too many fields"),
    ],
)
def test_a_refusal_is_a_console_page_that_says_what_to_do(reviewer_client, path, status, advice):
    page = reviewer_client.get(f"/admin/{path}")

    assert page.status_code == status
    assert advice in page.text and 'href="/admin/jobs/job/"' in page.text


def test_a_stale_form_says_how_to_send_it_again(db):
    page = Client(enforce_csrf_checks=True).post("/admin/login/")

    assert page.status_code == 403
    assert "reload the page" in page.text and "console/base.css" in page.text


def test_a_slot_reads_its_pages_variables_and_changes_none(admin_user):
    source = '{% load console %}{% slot "dashboard_attention" %}|{{ models }}|{{ firing }}'
    context = Context({"perms": PermWrapper(admin_user), "models": "kept"})

    tiles, *after = Template(source).render(context).split("|")

    assert "Alerts firing" in tiles
    assert after == ["kept", ""]


def test_only_an_admin_edits_the_rubric(reviewer_client, admin_client, rubric):
    path, typed = "/admin/review/criterion/add/", {"name": "N", "key": "n", "position": 0}

    assert reviewer_client.post(path, typed).status_code == 403
    assert admin_client.post(path, typed).status_code == 302


def test_every_list_is_in_the_navigation_and_has_nothing_inline(admin_client):
    home = admin_client.get("/admin/").text

    for model in admin.site._registry:
        path = reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")
        assert f'href="{path}"' in home
        response = admin_client.get(path, follow=True)
        assert response.status_code == 200
        assert "script-src 'self';" in response["Content-Security-Policy"]
        if model._meta.app_label != "django_rq":
            assert not re.search(r"<style|<script>| style=| onclick=", response.text), path


@pytest.mark.parametrize(
    "text",
    [
        "<script>alert(1)</script><img src=x onerror=alert(1)>",
        "![chart](https://elsewhere.test/chart.png)",
        "![chart][1]\n\n[1]: https://elsewhere.test/chart.png",
        "[link](javascript:alert(1)) [out](/admin/logout/) [data](data:text/html,x)",
        "| a |\n|:-:|\n| b |",
    ],
)
def test_markdown_runs_nothing_and_loads_nothing(text):
    assert not re.search(r'<script|<img|style=|href="(?!https://)', markdown(text))


def test_markdown_keeps_code_and_shows_html_as_text():
    assert "<code>a&lt;b</code> &lt;b&gt;" in markdown("`a<b` <b>")


def test_amounts_and_times_are_short_but_never_rounded_to_nothing():
    assert [usd(each) for each in (0, 0.000012, 0.01234, 1234.567)] == [
        *("$0.00", "$0.000012", "$0.0123", "$1,234.57")
    ]
    assert [duration(each) for each in (0.0002, 0.25, 0.9999, 12.34, 600, 7200)] == [
        *("<1 ms", "250 ms", "1 s", "12.3 s", "10 min", "2.0 h")
    ]


def test_a_whole_share_and_a_large_amount_stay_on_one_line(page_as, admin_user):
    shares = [{"name": "writer", "percent": 100, "cost_usd": 1_234_567.89}]
    card = render_to_string("console/dashboard/shares.html", {"shares": shares})
    page = page_as(admin_user, viewport={"width": 400, "height": 800})
    page.goto("/admin/")

    page.locator("#content").evaluate("(content, card) => content.innerHTML = card", card)

    name, *figures = (each.bounding_box() for each in page.locator(".shares :is(dt, span)").all())
    assert [box["height"] for box in figures] == [name["height"]] * 2
    assert name["height"] < 30
