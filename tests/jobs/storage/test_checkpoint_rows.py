import pytest
from langgraph.checkpoint.memory import InMemorySaver

from jobs.storage.checkpointer import CheckpointReader

KEY = "sk-proj-" + "Ab1" * 12


@pytest.mark.parametrize("graph", ["echo", "async_echo"])
def test_a_nodes_error_is_stored_without_its_credentials(run, graph):
    context = {"api_key": "a-key-of-no-known-shape"}
    job = run(graph, {"fail": f"Refused {KEY} and {context['api_key']}"}, context=context)

    saved = CheckpointReader(job.checkpoint_key, "").get_tuple({})
    assert [write[1:] for write in saved.pending_writes] == [
        ("__error__", "ValueError('Refused [secret] and [secret]')")
    ]


@pytest.mark.parametrize(
    "first", [None, InMemorySaver().get_next_version(f"{7:032}.1", None)], ids=["new", "stock"]
)
def test_versions_rise_as_text_also_after_langgraphs_own_and_differ_between_forks(db, first):
    saver, versions = CheckpointReader("", ""), [first]
    for _ in range(1100):
        versions.append(saver.get_next_version(versions[-1], None))

    assert [first or "", *versions[1:]] == sorted({each or "" for each in versions})
    assert saver.get_next_version(first, None) != versions[1]
