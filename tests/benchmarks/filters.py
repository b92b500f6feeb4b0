"""The CPU of a filter or a body at its limit, against one of a tenth of that size.

Run: make bench ARGS=filters

Each figure is the best of three, in Python and PostgreSQL together. Every stored row passes each
filter, so that no comparison ends early.
"""

from functools import partial

from tests.benchmarks.installation import installation
from tests.benchmarks.questions import cpu_seconds
from tests.support.graphs import MANIFEST

ROWS = 50
RUN = {"assistant_id": "echo", "after_seconds": 3600}


def keys(count):
    return {f"k{number}": number for number in range(count)}


def objects(count):
    """The last of the stored ones."""
    return [{"id": number} for number in range(1000 - count, 1000)]


STORED = keys(1000) | {"list": objects(1000)}
# By name: the route, the limit, and the body of a given size.
REQUESTS = {
    "keys in values": ("/threads/count", 1000, lambda n: {"values": keys(n)}),
    "objects in values": ("/threads/count", 20, lambda n: {"values": {"list": objects(n)}}),
    "keys in metadata": ("/threads/count", 1000, lambda n: {"metadata": keys(n)}),
    "patterns": ("/threads/count", 100, lambda n: {"exclude_metadata": objects(n)}),
    "keys in a store filter": ("/store/items/search", 1000, lambda n: {"filter": keys(n)}),
    "labels of a namespace": ("/store/namespaces", 100, lambda n: {"prefix": ["*"] * n}),
    "runs in a batch": ("/runs/batch", 1000, lambda n: [RUN] * n),
    "values in a body": ("/runs", 499_000, lambda n: RUN | {"input": keys(n)}),
}


def main():
    from django.contrib.auth.models import User
    from rest_framework.test import APIClient

    from agentops_site.access.tokens import issue_token
    from jobs.models import Thread

    token = issue_token(user=User.objects.create(username="member"))[1]
    client = APIClient(SERVER_NAME="localhost", headers={"x-api-key": token})

    def send(method, path, body):
        reply = getattr(client, method)(path, body, format="json")
        assert reply.status_code < 300, reply.text

    for key in map(str, range(ROWS)):
        send("post", "/threads", {"metadata": STORED})
        send("put", "/store/items", {"namespace": [*"a" * 100], "key": key, "value": STORED})
    Thread.objects.update(values=STORED)
    print(f"{'CPU in seconds':<24}{'limit':>9}{'a tenth':>9}{'at it':>9}{'ratio':>7}")
    for name, (path, most, body) in REQUESTS.items():
        small, large = (
            cpu_seconds(partial(send, "post", path, body(n))) for n in (most // 10, most)
        )
        print(f"{name:<24}{most:>9,}{small:>9.3f}{large:>9.3f}{large / small:>7.1f}", flush=True)


if __name__ == "__main__":
    with installation(AGENTOPS_GRAPHS=str(MANIFEST)):
        main()
