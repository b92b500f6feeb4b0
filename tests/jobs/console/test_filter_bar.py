from html.parser import HTMLParser
from urllib.parse import urlencode, urljoin, urlsplit

import pytest
from django.http import QueryDict
from django.urls import reverse

from jobs.search.indexing import index_jobs
from observability.reports.questions import QUESTIONS
from tests.support.factories import JobFactory

JOBS = "/admin/jobs/job/"


class Controls(HTMLParser):
    """Where a page's own links lead, and its GET forms if they are sent untouched."""

    def __init__(self, response):
        super().__init__()
        self.links, self.chips, self.forms, self._fields = [], [], [], []
        self.feed(response.text.partition('id="content"')[2])

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag == "a" and "href" in attrs:
            (self.chips if "chip" in attrs.get("class", "") else self.links).append(attrs["href"])
        elif tag == "form":
            self._fields = []
            if attrs.get("method") != "post":
                self.forms.append(self._fields)
        elif tag in ("input", "select") and "name" in attrs:
            self._fields.append((attrs["name"], attrs.get("value", "")))


def query_of(url):
    return QueryDict(urlsplit(url).query)


@pytest.mark.parametrize("name", ["jobs_job_changelist", *(f"report_{key}" for key in QUESTIONS)])
def test_two_tags_stay_through_every_form_and_link(reviewer_client, name):
    JobFactory(completed=True, tags=["a", "b"])
    index_jobs()
    url = reverse(f"admin:{name}") + "?tag=a&tag=b"

    page = Controls(reviewer_client.get(url))

    assert [query_of(chip).getlist("tag") for chip in page.chips] == [["b"], ["a"]]
    assert page.forms
    for fields in page.forms:
        assert [value for field, value in fields if field == "tag"] == ["a", "b"]
    # A bare "?" is the link that clears the filters.
    queries = [query_of(link) for link in page.links if "?" in link and link != "?"]
    assert queries
    for query in queries:
        kept = QueryDict(query["_changelist_filters"]) if "_changelist_filters" in query else query
        assert kept.getlist("tag") == ["a", "b"], query


@pytest.mark.parametrize(
    ("asked", "applied"),
    [
        ("owner=ada&add_filter=owner&add_value=bob", "owner=bob"),
        ("owner=ada&owner=bob", "owner=bob"),
        ("tag=a&add_filter=tag&add_value=a", "tag=a"),
        ("tag=a&add_filter=tag&add_value=b", "tag=a&tag=b"),
        ("status=failed&status=queued", "status=failed&status=queued"),
        ("status=failed&status__exact=queued", "status__exact=queued"),
        ("purpose__exact=eval&purpose=production&tag=a", "purpose__exact=eval&tag=a"),
    ],
)
def test_a_filter_that_another_replaces_leaves_no_chip(reviewer_client, asked, applied):
    page = reviewer_client.get(f"{JOBS}?{asked}", follow=True)

    chips = [f"{chip.name}={chip.value}" for chip in page.context["cl"].bar.chips]
    assert page.request["QUERY_STRING"] == applied
    assert chips == [pair for pair in applied.split("&") if "__exact" not in pair]


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("2026-01-31", "2026-01-31T00:00:00"),
        ("2026-01-31T01:00:30+02:00", "2026-01-30T23:00:30"),
        ("2026-01-31 10:00Z", "2026-01-31T10:00:00"),
        ("2026-13-45T00:00", None),
        ("0001-01-01T00:00+02:00", None),
    ],
)
def test_the_bars_form_does_not_move_a_date(reviewer_client, given, kept):
    *_, fields = Controls(reviewer_client.get(JOBS, {"created_after": given})).forms

    sent = reviewer_client.get(urljoin(JOBS, "?" + urlencode(fields)))

    assert query_of(sent.url).get("created_after") == kept
