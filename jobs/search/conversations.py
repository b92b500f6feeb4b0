"""Finds the conversations in which a search's words are spread over several turns."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress
from uuid import UUID

from django.db.models import BooleanField, ExpressionWrapper, Q

from jobs.search.filters import Selection
from jobs.search.terms import word_term
from jobs.search.words import query_words

MOST_WORDS = 12
# The conversations that are read are those of so many jobs: the newest with the rarest word.
MOST_JOBS = 200
MOST_SHOWN = 5


@dataclass(frozen=True)
class Conversation:
    thread_id: UUID
    title: str
    last_at: datetime


def conversations_across_turns(selection: Selection) -> list[Conversation]:
    """Latest first. One in which a single turn has every word is left out: the list has it."""
    matches, words = selection.matches, set(map(word_term, query_words(selection.words)))
    if not 1 < len(words) <= MOST_WORDS:
        return []
    others = [term for term in matches.terms if term not in words]
    in_order = sorted(words)
    by_word = [replace(matches, terms=[word, *others]) for word in in_order]
    rarest = min(by_word, key=lambda each: len(each.ids()[: 10 * MOST_JOBS]))
    threads = set(rarest.newest(MOST_JOBS).exclude(thread=None).values_list("thread", flat=True))
    turns = matches.jobs.filter(thread__in=threads, thread__deleted_at=None).order_by("created_at")
    has_word = [
        ExpressionWrapper(Q(search_entry__terms__contains=[word]), BooleanField())
        for word in in_order
    ]
    rows = turns.values_list("pk", "thread", "created_at", "search_entry__title", *has_word)
    said: defaultdict[UUID, list[set[int]]] = defaultdict(list)
    found: dict[UUID, Conversation] = {}
    for pk, thread_id, created_at, title, *has in rows:
        terms = list(compress(in_order, has))
        if recent := matches.unindexed.get(pk):
            title, terms = recent.title, recent.terms
        said[thread_id].append(words.intersection(terms))
        first_title = found[thread_id].title if thread_id in found else title
        found[thread_id] = Conversation(thread_id, first_title or "", created_at)
    spread = (
        found[thread_id]
        for thread_id, each in said.items()
        if words not in each and set().union(*each) == words
    )
    return sorted(spread, key=lambda each: each.last_at, reverse=True)[:MOST_SHOWN]
