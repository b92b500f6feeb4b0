"""Find the classes, functions and constants of a source file, with tree-sitter."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import PurePosixPath
from typing import NamedTuple

from tree_sitter import Language, Parser, Query, QueryCursor, Range

from jobs.triage.graph.codebase import Definition


@dataclass(frozen=True)
class _Grammar:
    module: str
    named_nodes: str  # node types that have a `name` field
    patterns: str = ""  # further patterns, which capture @definition and @name
    entry_point: str = "language"


_SCRIPT_NODES = "function_declaration generator_function_declaration class_declaration"
_SCRIPT_PATTERNS = """
    (method_definition name: (_) @name) @definition
    (variable_declarator name: (identifier) @name
        value: [(arrow_function) (function_expression)]) @definition
    (assignment_expression left: (member_expression property: (_) @name)
        right: [(arrow_function) (function_expression)]) @definition
    (pair key: (property_identifier) @name
        value: [(arrow_function) (function_expression)]) @definition
    (arguments (function_expression name: (_) @name) @definition)
    (export_statement (lexical_declaration (variable_declarator
        name: (identifier) @name) @definition))
    (program (_ (variable_declarator name: (identifier) @name
        value: [(object) (array) (regex) (string) (number)]) @definition))"""
_FIELD = "({} (property_identifier) @name value: (arrow_function)) @definition"
_TYPED_PATTERNS = _SCRIPT_PATTERNS + _FIELD.format("public_field_definition")
_TYPED_NODES = (
    f"{_SCRIPT_NODES} abstract_class_declaration interface_declaration enum_declaration"
    " type_alias_declaration"
)
_CLASS_NODES = "class_declaration interface_declaration enum_declaration method_declaration"
_C_PATTERNS = """
    (function_definition declarator: [
        (function_declarator declarator: (_) @name)
        (pointer_declarator declarator: (function_declarator declarator: (_) @name))]) @definition
    (struct_specifier name: (_) @name body: (_)) @definition
    (enum_specifier name: (_) @name body: (_)) @definition
    (type_definition type: (_ !name) declarator: (type_identifier) @name) @definition
    (preproc_def name: (_) @name value: (_)) @definition
    (preproc_function_def name: (_) @name) @definition
    (translation_unit (declaration declarator: (init_declarator declarator: [
        (identifier) @name (array_declarator declarator: (identifier) @name)])) @definition)"""
_CPP_PATTERNS = """
    (class_specifier name: (_) @name body: (_)) @definition
    (function_definition declarator:
        (reference_declarator (function_declarator declarator: (_) @name))) @definition"""
_GO_PATTERNS = """
    (method_declaration
        receiver: (parameter_list (parameter_declaration type: [
            (type_identifier) @owner
            (generic_type type: (_) @owner)
            (pointer_type [(type_identifier) @owner (generic_type type: (_) @owner)])]))
        name: (_) @name) @definition
    (source_file (const_declaration (const_spec . name: (_) @name) @definition))
    (source_file (var_declaration (var_spec . name: (_) @name) @definition))"""
_JAVA_PATTERNS = """
    (field_declaration declarator: (variable_declarator name: (_) @name)
        (#match? @name "^[A-Z][A-Z_0-9]+$")) @definition"""
_RUST_PATTERNS = """
    (impl_item type: [
        (type_identifier) @name (generic_type type: (type_identifier) @name)]) @definition
    (source_file (macro_invocation (token_tree) @macro_body))
    (declaration_list (macro_invocation (token_tree) @macro_body))"""

_GRAMMARS_BY_SUFFIXES = {
    ".py .pyi": _Grammar(
        "tree_sitter_python",
        "class_definition function_definition",
        "(module (expression_statement (assignment left: (identifier) @name) @definition))",
    ),
    ".js .jsx .mjs .cjs": _Grammar(
        "tree_sitter_javascript",
        _SCRIPT_NODES,
        _SCRIPT_PATTERNS + _FIELD.format("field_definition"),
    ),
    ".ts .mts .cts": _Grammar(
        "tree_sitter_typescript", _TYPED_NODES, _TYPED_PATTERNS, "language_typescript"
    ),
    ".tsx": _Grammar("tree_sitter_typescript", _TYPED_NODES, _TYPED_PATTERNS, "language_tsx"),
    ".java": _Grammar(
        "tree_sitter_java", f"{_CLASS_NODES} record_declaration enum_constant", _JAVA_PATTERNS
    ),
    ".go": _Grammar("tree_sitter_go", "function_declaration type_spec", _GO_PATTERNS),
    ".rs": _Grammar(
        "tree_sitter_rust",
        "function_item struct_item enum_item trait_item const_item static_item macro_definition",
        _RUST_PATTERNS,
    ),
    ".c": _Grammar("tree_sitter_c", "", _C_PATTERNS),
    ".h .cc .cpp .cxx .hh .hpp .hxx .ipp .inl .tpp .cu": _Grammar(
        "tree_sitter_cpp", "", _C_PATTERNS + _CPP_PATTERNS
    ),
    ".cs": _Grammar("tree_sitter_c_sharp", f"{_CLASS_NODES} struct_declaration"),
    ".rb": _Grammar("tree_sitter_ruby", "class module method singleton_method"),
    ".php": _Grammar("tree_sitter_php", f"{_CLASS_NODES} function_definition", "", "language_php"),
}
_GRAMMARS = {
    suffix: grammar
    for suffixes, grammar in _GRAMMARS_BY_SUFFIXES.items()
    for suffix in suffixes.split()
}

# For a language without a grammar: a keyword at the start of a line, and then a name.
_KEYWORD_AND_NAME = re.compile(
    r"^(?P<indent>[ \t]*)(?:[a-z]+ ){0,3}?(?:def\w{0,6}|fun|func|function|fn|sub|proc|class|struct"
    r"|object|trait|interface|enum|protocol|extension|module) +(?P<name>[A-Za-z_][\w.]*)"
)
_DEEPEST_MACRO = 3


class _Match(NamedTuple):
    start: int  # in bytes or in lines: only the order counts
    end: int
    name: str
    line: int
    end_line: int


def find_definitions(path: str, text: str) -> list[Definition]:
    """Return the file's definitions in order, each before those nested in it."""
    grammar = _GRAMMARS.get(PurePosixPath(path).suffix.lower())
    matches = _parse(grammar, text.encode()) if grammar else _scan(text)
    definitions = []
    enclosing: list[tuple[int, str]] = []
    for match in sorted(set(matches), key=lambda match: (match.start, -match.end, match.name)):
        while enclosing and enclosing[-1][0] <= match.start:
            enclosing.pop()
        symbol = f"{enclosing[-1][1]}.{match.name}" if enclosing else match.name
        enclosing.append((match.end, symbol))
        definitions.append(Definition(path, symbol, match.line, match.end_line))
    return definitions


def _parse(
    grammar: _Grammar, source: bytes, within: Range | None = None, depth: int = 0
) -> Iterator[_Match]:
    language, query = _load(grammar)
    tree = Parser(language, included_ranges=[within] if within else None).parse(source)
    for _, captures in QueryCursor(query).matches(tree.root_node):
        if "macro_body" in captures:
            # The grammar leaves a macro's body as tokens, though it often holds plain items.
            body = captures["macro_body"][0]
            if depth < _DEEPEST_MACRO and body.child_count > 2:
                first, last = body.children[0], body.children[-1]
                inside = Range(first.end_point, last.start_point, first.end_byte, last.start_byte)
                yield from _parse(grammar, source, inside, depth + 1)
            continue
        node, names = captures["definition"][0], [*captures.get("owner", ()), *captures["name"]]
        name = ".".join(source[each.start_byte : each.end_byte].decode() for each in names)
        # A `#define` ends at the start of the next line.
        end_line = node.end_point[0] + bool(node.end_point[1])
        line = names[-1].start_point[0] + 1
        yield _Match(node.start_byte, node.end_byte, name.replace("::", "."), line, end_line)


def _scan(text: str) -> Iterator[_Match]:
    """A definition is taken to last until the next one that is indented no further."""
    lines = text.removesuffix("\n").split("\n")
    unfinished: list[tuple[int, int, str]] = []
    for number, line in enumerate([*lines, "def end"], start=1):
        if found := _KEYWORD_AND_NAME.match(line):
            while unfinished and unfinished[-1][0] >= len(found["indent"]):
                _, start, name = unfinished.pop()
                yield _Match(start, number, name, start, number - 1)
            unfinished.append((len(found["indent"]), number, found["name"]))


@cache
def _load(grammar: _Grammar) -> tuple[Language, Query]:
    language = Language(getattr(import_module(grammar.module), grammar.entry_point)())
    named = " ".join(
        f"({node} name: (_) @name) @definition" for node in grammar.named_nodes.split()
    )
    return language, Query(language, f"{named} {grammar.patterns}")
