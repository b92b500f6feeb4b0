"""How much longer five parallel gpt-4o calls take under the default budget than under $100.

Run: make bench ARGS=parallel_calls

A loopback provider gives each call a short reply after half a second. The two budgets take turns,
and each figure is the median running time of their jobs.
"""

import json
import tempfile
from decimal import Decimal
from pathlib import Path
from statistics import median

from tests.benchmarks.installation import installation
from tests.fakes.providers import Answer, ProviderServer

WAYS = ("by_batch", "by_gather", "by_send", "by_nodes", "by_streams")
REPLY_SECONDS, ROUNDS = 0.5, 7
LARGE_USD = Decimal(100)


def seconds_of(graph, budget):
    from jobs.runtime.inline import run_here
    from jobs.services.permissions import SYSTEM
    from jobs.services.submission import submit_job

    job = submit_job(caller=SYSTEM, graph=graph, input={}, max_cost_usd=budget, deliver=False)
    job = run_here(job.pk)
    assert job.status == "completed", job.error_message
    return job.run_seconds


def main():
    source = Path(__file__).with_name("parallel_graph.py")
    with tempfile.TemporaryDirectory() as folder, ProviderServer() as provider:
        provider.responder = lambda body: Answer(10, 50, delay=REPLY_SECONDS)
        manifest = Path(folder, "langgraph.json")
        manifest.write_text(json.dumps({"graphs": {way: f"{source}:{way}" for way in WAYS}}))
        model = dict.fromkeys(["OPENAI_BASE_URL", "OPENAI_API_BASE"], f"{provider.url}/v1")
        model["OPENAI_API_KEY"] = "loopback"
        with installation(AGENTOPS_GRAPHS=str(manifest), **model):
            print(f"{'calls':12}{'$0.20':>8}{'$100':>8}{'ratio':>7}{'worst':>7}")
            for way in WAYS:
                seconds_of(way, LARGE_USD)  # Imports and connects.
                pairs = [(seconds_of(way, None), seconds_of(way, LARGE_USD)) for _ in range(ROUNDS)]
                usual, large = map(median, zip(*pairs, strict=True))
                worst = max(seconds for seconds, _ in pairs) / large
                print(f"{way:12}{usual:7.2f}s{large:7.2f}s{usual / large:7.2f}{worst:7.2f}")


if __name__ == "__main__":
    main()
