"""How the outbox's operations grow with its table, and redaction with its text.

Run: make bench ARGS="outbox"
"""

import functools
import statistics
import time
from uuid import uuid4

from tests.benchmarks.installation import LARGE, SMALL, installation

# Nine in ten are delivered. The rest wait in three lanes, four to a thread.
FILL = """
    INSERT INTO outbox_message
        (channel, destination, key, thread, payload, status, attempts, send_alone, last_error)
    SELECT 'null', n %% 3, n, n / 12, '{}', CASE WHEN n > %(sent)s THEN 'pending'
        ELSE 'delivered' END, 0, false, '' FROM generate_series(1, %(total)s) n
"""


def milliseconds(function, rounds=15):
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        function()
        times.append((time.perf_counter() - started) * 1000)
    return statistics.median(times)


def measure_table(total):
    from django.db import connection

    from jobs.outbox import delivery, services
    from jobs.outbox.models import Message

    with connection.cursor() as cursor:
        cursor.execute("TRUNCATE outbox_message RESTART IDENTITY")
        cursor.execute(FILL, {"total": total, "sent": total * 9 // 10})
        cursor.execute("VACUUM ANALYZE outbox_message")
    lane = delivery.due_lanes()[0]
    operations = {
        "write": lambda: services.enqueue(channel="null", key=str(uuid4()), payload={}),
        "find due lanes": delivery.due_lanes,
        "deliver one": lambda: delivery.deliver_next(lane, lease=uuid4()),
        "send again": lambda: services.send_again(messages=Message.objects.filter(pk=5)),
        "backlog": services.backlog,
    }
    return {name: milliseconds(operation) for name, operation in operations.items()}


def main():

    from jobs.outbox.channels import Channel, register
    from jobs.privacy.redaction import redact

    @register
    class Null(Channel):
        name = "null"

        def send(self, message):
            pass

    small, large = measure_table(SMALL), measure_table(LARGE)
    print(f"Median with {SMALL:,} and {LARGE:,} messages")
    for name, before in small.items():
        print(f"  {name:16}{before:7.1f} ms{large[name]:7.1f} ms  x{large[name] / before:.1f}")

    print("Redaction, ten times the text")
    for unit in ["a.", "a@", "+1 ", "sk-", "-eyJ", "://a:", "token=a("]:
        short, long = (
            milliseconds(functools.partial(redact, unit * n), 5) for n in (5_000, 50_000)
        )
        print(f"  {unit!r:16}x{long / short:.1f}")


if __name__ == "__main__":
    with installation():
        main()
