import sys

import numpy as np
import pytest

from jobs.triage.graph.learning import KindModel, Lesson, wording_of
from jobs.triage.issues import embedding
from jobs.triage.issues.history import EarlierIssues
from jobs.triage.issues.models import EarlierIssue
from jobs.triage.issues.services import store_issue


@pytest.fixture
def switched_on(settings):
    settings.AGENTOPS_KIND_EMBEDDING = True
    embedding._load.cache_clear()
    yield
    embedding._load.cache_clear()


def vectors(*values):
    return np.array([values, values], dtype="<f2").tobytes()


def test_meaning_decides_where_the_words_are_the_same():
    wording, meanings = wording_of("Totals", ""), {"bug": vectors(1, 0), "feature": vectors(0, 1)}
    lessons = [Lesson(wording, kind, embedding=meaning) for kind, meaning in meanings.items()] * 5
    model = KindModel([*lessons, Lesson(wording, "bug")], use_embeddings=True)
    for kind, meaning in meanings.items():
        assert model.classify(title="Totals", body="", embedding=meaning) == kind


def test_the_form_still_counts_while_there_is_little_to_learn_from():
    assert KindModel([]).classify(title="Totals", body="Thanks", form="feature") == "feature"


def test_without_the_extra_it_warns_and_goes_on(switched_on, shop_repository, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    store_issue(repository=shop_repository, issue={"number": 1, "title": "Oh", "labels": ["bug"]})
    assert EarlierIssues(shop_repository).learned_kind(title="It crashes", body="") == "bug"
    assert caplog.text.count("needs the embeddings extra") == 1


def test_the_real_model_puts_like_issues_together(switched_on, shop_repository):
    pytest.importorskip("onnxruntime")
    for number, title in enumerate(["The app crashes", "Program dies", "Add a dark theme"], 1):
        issue = {"number": number, "title": title, "labels": ["bug"]}
        store_issue(repository=shop_repository, issue=issue)
    stored = EarlierIssue.objects.order_by("number").values_list("embedding", flat=True)
    crash, death, wish = (np.frombuffer(each, "<f2").astype(float) for each in stored)
    assert crash @ death > crash @ wish
