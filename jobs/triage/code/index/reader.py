"""Search one finished index. This is the triage graph's `Codebase`."""

import json
import math
from collections import Counter, defaultdict
from pathlib import Path

import tantivy
from tantivy import Occur, Query

from jobs.triage.code.index import layout
from jobs.triage.graph.codebase import Definition, FileFacts, Role, SourceFile, View
from jobs.triage.graph.words import words_of

_MOST_QUERY_WORDS = 400
_MOST_DEFINITIONS = 50


class IndexedCode:
    """Safe to share between threads. It goes on working if its folder is deleted."""

    def __init__(self, folder: Path, *, commit: str | None = None) -> None:
        self.commit = commit
        files, definitions = layout.open_files(folder), layout.open_definitions(folder)
        self._files, self._file_schema = files.searcher(), files.schema
        self._definitions, self._definition_schema = definitions.searcher(), definitions.schema
        self._manifest = layout.read_manifest(folder)
        self._paths_by_key = {layout.key_of(path): path for path in self._manifest}
        self._paths_by_name: defaultdict[str, list[str]] = defaultdict(list)
        for path in self._manifest:
            self._paths_by_name[path.rpartition("/")[2]].append(path)

    def search_files(self, text: str, *, view: View, limit: int) -> dict[str, float]:
        try:
            words = _any_word(self._file_schema, view.value, text)
        except ValueError:  # an index of format 1 has no view of the code alone
            words = _any_word(self._file_schema, View.TEXT.value, text)
        # Tests and documents repeat an issue's words, and would crowd the source out.
        in_source = self._with_role(words, Role.SOURCE)
        elsewhere = self._with_role(words, Role.SOURCE, Occur.MustNot)
        found = self._top_files(in_source, limit) | self._top_files(elsewhere, limit // 10 + 1)
        return dict(sorted(found.items(), key=lambda item: (-item[1], item[0])))

    def search_tests(self, text: str, *, limit: int) -> dict[str, float]:
        words = _any_word(self._file_schema, View.TEXT.value, text)
        return self._top_files(self._with_role(words, Role.TEST), limit)

    def search_definitions(self, text: str, *, limit: int) -> list[tuple[Definition, float]]:
        return self._top_definitions(_any_word(self._definition_schema, "text", text), limit)

    def definitions_of(self, symbol: str) -> list[Definition]:
        query = Query.term_query(self._definition_schema, "name", symbol, "basic")
        found = [definition for definition, _ in self._top_definitions(query, _MOST_DEFINITIONS)]
        return sorted(found, key=lambda definition: (definition.path, definition.line))

    def files_quoting(self, phrase: str, *, limit: int) -> list[str]:
        words = layout.VERBATIM.analyze(phrase)
        if not words:
            return []
        if len(words) == 1:
            query = self._term("source", words[0])
        else:
            query = Query.phrase_query(self._file_schema, "source", [*words])
        return list(self._top_files(self._with_role(query, Role.SOURCE), limit))

    def files_named(self, name: str) -> list[str]:
        return list(self._paths_by_name.get(name, ()))

    def files_under(self, folder: str) -> list[str]:
        return [path for path in self._manifest if path.lower().startswith(folder.lower())]

    def stems_of(self, text: str) -> list[str]:
        return layout.STEMMER.analyze(words_of(text))

    def rarity(self, stem: str) -> float:
        return 1 - math.log1p(self._files.doc_freq("text", stem)) / math.log1p(self._files.num_docs)

    def facts(self, path: str) -> FileFacts | None:
        entry = self._manifest.get(path)
        return FileFacts(Role(entry.role), entry.line_count) if entry else None

    def read(self, path: str) -> SourceFile | None:
        if path not in self._manifest:
            return None
        ((_, address),) = self._files.search(self._term("file", path), 1, count=False).hits
        stored = self._files.doc(address)
        definitions = [Definition(path, *row) for row in json.loads(stored["definitions"][0])]
        return SourceFile(path, Role(self._manifest[path].role), stored["source"][0], definitions)

    def _term(self, field: str, value: str) -> Query:
        return Query.term_query(self._file_schema, field, value, "basic")

    def _with_role(self, query: Query, role: Role, occur: Occur = Occur.Must) -> Query:
        has_role = Query.const_score_query(self._term("role", role.value), 0)
        return Query.boolean_query([(Occur.Must, query), (occur, has_role)])

    def _top_files(self, query: Query, limit: int) -> dict[str, float]:
        hits = self._files.search(query, limit, count=False).hits
        keys = self._files.fast_field_values("key", [address for _, address in hits])
        return {
            self._paths_by_key[int(key or 0)]: score
            for key, (score, _) in zip(keys, hits, strict=True)
        }

    def _top_definitions(self, query: Query, limit: int) -> list[tuple[Definition, float]]:
        return [
            (Definition(*json.loads(self._definitions.doc(address)["definition"][0])), score)
            for score, address in self._definitions.search(query, limit, count=False).hits
        ]


def _any_word(schema: tantivy.Schema, field: str, text: str) -> Query:
    """Build the query from terms, so that nothing in an issue is read as query syntax."""
    counts = Counter(layout.STEMMER.analyze(words_of(text)))
    return Query.boolean_query(
        [
            (
                Occur.Should,
                Query.boost_query(Query.term_query(schema, field, word, "freq"), 1 + math.log(n)),
            )
            for word, n in counts.most_common(_MOST_QUERY_WORDS)
        ]
    )
