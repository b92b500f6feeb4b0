"""What an index folder holds: one tantivy index of files, one of definitions, and a manifest.

They are apart because BM25 compares a document with the others in its index.
"""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import tantivy

# Raise this with any change to the schemas, the words or the definitions.
FORMAT = 2
# An older index is searched as it is until it has been rebuilt, as its source may be gone.
READABLE_FORMATS = (1, FORMAT)

MANIFEST = "manifest.json"

STEMMER = (
    tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.whitespace())
    .filter(tantivy.Filter.stemmer("english"))
    .build()
)
VERBATIM = (
    tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.simple())
    .filter(tantivy.Filter.lowercase())
    .build()
)


class Entry(NamedTuple):
    """One file in the manifest."""

    digest: str
    role: str
    line_count: int


def read_manifest(folder: Path) -> dict[str, Entry]:
    entries = json.loads((folder / MANIFEST).read_bytes())
    return {path: Entry(*entry) for path, entry in entries.items()}


def open_files(folder: Path) -> tantivy.Index:
    schema = _common_fields()
    for field in ("text", "path", "names", "code"):
        schema.add_text_field(field, tokenizer_name="stemmed", index_option="freq")
    schema.add_text_field("source", stored=True, tokenizer_name="verbatim")
    schema.add_bytes_field("definitions", stored=True)
    return _open(folder / "files", schema)


def open_definitions(folder: Path) -> tantivy.Index:
    schema = _common_fields()
    schema.add_text_field("text", tokenizer_name="stemmed", index_option="freq")
    schema.add_text_field("name", tokenizer_name="raw", index_option="basic")
    schema.add_bytes_field("definition", stored=True)
    return _open(folder / "definitions", schema)


def _common_fields() -> tantivy.SchemaBuilder:
    schema = tantivy.SchemaBuilder()
    schema.add_text_field("file", tokenizer_name="raw", index_option="basic")
    schema.add_text_field("role", tokenizer_name="raw", index_option="basic")
    # A position in the manifest would change with each refresh; a hash of the path does not.
    schema.add_unsigned_field("key", fast=True)
    return schema


def _open(folder: Path, schema: tantivy.SchemaBuilder) -> tantivy.Index:
    folder.mkdir(exist_ok=True)
    if tantivy.Index.exists(str(folder)):
        index = tantivy.Index.open(str(folder))
    else:
        index = tantivy.Index(schema.build(), str(folder))
    index.config_reader(reload_policy="manual")
    index.register_tokenizer("stemmed", STEMMER)
    index.register_tokenizer("verbatim", VERBATIM)
    return index


def key_of(path: str) -> int:
    """Identify a file in search results without unpacking its stored text."""
    return int.from_bytes(hashlib.blake2b(path.encode(), digest_size=7).digest())
