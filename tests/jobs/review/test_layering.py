"""import-linter sees imports. A reverse relation, a lookup or SQL reaches a table without one."""

import ast
import configparser
import re

import pytest
from django.apps import apps
from django.conf import settings


def files_below_review():
    config = configparser.ConfigParser()
    config.read(settings.BASE_DIR / "setup.cfg")
    layers = re.findall(r"\w+", config["importlinter:contract:jobs"]["layers"])
    for layer in layers[layers.index("review") + 1 :]:
        place = settings.BASE_DIR / "jobs" / layer
        yield from place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]


def reads_of_review(source):
    models = list(apps.get_app_config("review").get_models())
    keys = [field for model in models for field in model._meta.fields if field.is_relation]
    relations = {key.remote_field.related_name for key in keys} - {"+"}
    tables = {model._meta.db_table for model in models}
    found = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(attr=name) | ast.keyword(arg=str(name)) | ast.Constant(str(name)):
                if relations & set(name.split("__")) or tables & set(re.findall(r"\w+", name)):
                    found.append(name)
            case ast.Call(ast.Attribute(attr="get_model"), [ast.Constant(str(name)), *_]):
                if name.startswith("review"):
                    found.append(name)
    return found


def test_no_layer_below_review_reaches_its_tables():
    reads = {
        str(path.relative_to(settings.BASE_DIR)): found
        for path in files_below_review()
        if "migrations" not in path.parts and (found := reads_of_review(path.read_text()))
    }

    assert reads == {}


@pytest.mark.parametrize(
    "source",
    [
        "job.review_items.all()",
        "jobs.filter(feedback__positive=True)",
        "Count('jobs__span_notes')",
        "execute('SELECT 1 FROM review_feedback')",
        "apps.get_model('review', 'Feedback')",
    ],
)
def test_each_way_to_reach_them_is_found(source):
    assert reads_of_review(source)
