import itertools
import logging
import time
import traceback
from email.utils import formatdate

import pytest

from jobs.outbox import http
from jobs.outbox.channels import DeliveryError
from tests.fakes.loopback import LoopbackServer, Response


def failure(url, **options):
    with pytest.raises(DeliveryError) as caught:
        http.request("POST", url, json={}, **options)
    return caught.value


@pytest.mark.parametrize(
    ("status", "permanent"),
    [(400, True), (404, True), (410, True), (401, False), (429, False), (500, False), (503, False)],
)
def test_status_decides_whether_to_try_again(loopback, status, permanent):
    loopback.fail(status)

    error = failure(loopback.url)

    assert (error.permanent, error.response.status_code) == (permanent, status)
    assert f"127.0.0.1 answered {status}" in str(error)


def test_an_expected_status_is_returned(loopback):
    loopback.fail(409)

    assert http.request("POST", loopback.url, accept=[409]).json() == {"error": "injected 409"}


def test_retry_after_is_read_as_seconds_or_a_date(loopback):
    for value in [120, formatdate(time.time() + 3600, usegmt=True), "soon"]:
        loopback.fail(429, retry_after=value)

    waits = [failure(loopback.url).retry_after for _ in range(3)]

    assert waits == [120, pytest.approx(3600, abs=60), None]


@pytest.mark.parametrize("url", ["", "not an address", "ftp://127.0.0.1/", "http://127.0.0.1:x/"])
def test_a_bad_address_is_a_permanent_failure(url):
    assert failure(url).permanent


def test_an_answer_that_trickles_for_ever_is_cut_off(loopback):
    def trickle():
        while True:
            loopback.sleep(0.02)
            yield b"."

    loopback.handle = lambda request: Response(body=trickle())

    error = failure(loopback.url, timeout=0.3)

    assert (str(error), error.permanent) == ("127.0.0.1 did not answer within 0.3 s.", False)


def test_an_endless_answer_is_not_read_to_its_end(loopback):
    loopback.handle = lambda request: Response(body=itertools.repeat(b"x" * 65536))

    assert "answered with over" in str(failure(loopback.url))
    assert http.request("POST", loopback.url, ignore_body=True).status_code == 200


def test_a_redirect_is_followed_only_with_the_same_origin_and_method(loopback):
    with LoopbackServer() as other:
        moves = {"/moved": (307, "/new"), "/as-get": (302, "/new"), "/away": (307, other.url)}
        moves["/loop"] = (307, "/loop")

        def redirect(request):
            status, location = moves.get(request.path, (200, ""))
            return Response(status, headers={"Location": location})

        loopback.handle = redirect
        http.request("POST", f"{loopback.url}/moved", json={"n": 1})
        errors = [failure(loopback.url + path) for path in ["/as-get", "/away", "/loop"]]

    assert [(r.path, r.json) for r in loopback.accepted] == [("/new", {"n": 1})]
    assert all(error.permanent and "redirect" in str(error) for error in errors)
    assert other.requests == []


def test_secrets_of_the_request_reach_no_error_and_no_log(loopback, caplog):
    caplog.set_level(logging.DEBUG)
    path, query, header = "hidden-in-path", "hidden-in-query", "hidden-in-header"
    url = f"{loopback.url}/hook/{path}?k={query}"
    loopback.handle = lambda request: Response(404, body=f"No {request.path} {query} {header}")

    errors = [failure(url, headers={"X-Api-Key": header})]
    errors.append(failure(url, headers={"X-Api-Key": f"{header}\n"}))
    loopback.down()
    errors.append(failure(url))

    shown = "".join(line for error in errors for line in traceback.format_exception(error))
    logged = [r.getMessage() for r in caplog.records if not r.name.startswith("httpcore")]
    assert "hidden-in" not in shown + "".join(logged)
    assert "refused" in str(errors[-1])
