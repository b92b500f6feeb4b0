"""Find the classes, functions and constants of a source file, with tree-sitter."""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import PurePosixPath

from tree_sitter import Language, Parser, Query, QueryCursor

from jobs.triage.codebase import Definition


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
        right: [(arrow_function) (function_expression)]) @definition"""
_TYPED_NODES = (
    f"{_SCRIPT_NODES} abstract_class_declaration interface_declaration enum_declaration"
    " type_alias_declaration"
)
_CLASS_NODES = "class_declaration interface_declaration enum_declaration method_declaration"
_C_PATTERNS = """
    (function_definition declarator: [
        (function_declarator declarator: (_) @name)
        (pointer_declarator declarator: (function_declarator declarator: (_) @name))]) @definition
    (struct_specifier name: (_) @name body: (_)) @definition"""

_GRAMMARS_BY_SUFFIXES = {
    ".py .pyi": _Grammar(
        "tree_sitter_python",
        "class_definition function_definition",
        "(module (expression_statement (assignment left: (identifier) @name) @definition))",
    ),
    ".js .jsx .mjs .cjs": _Grammar("tree_sitter_javascript", _SCRIPT_NODES, _SCRIPT_PATTERNS),
    ".ts .mts .cts": _Grammar(
        "tree_sitter_typescript", _TYPED_NODES, _SCRIPT_PATTERNS, "language_typescript"
    ),
    ".tsx": _Grammar("tree_sitter_typescript", _TYPED_NODES, _SCRIPT_PATTERNS, "language_tsx"),
    ".java": _Grammar("tree_sitter_java", f"{_CLASS_NODES} record_declaration"),
    ".go": _Grammar("tree_sitter_go", "function_declaration method_declaration type_spec"),
    ".rs": _Grammar(
        "tree_sitter_rust",
        "function_item struct_item enum_item trait_item const_item macro_definition",
        """(impl_item type: [
            (type_identifier) @name (generic_type type: (type_identifier) @name)]) @definition""",
    ),
    ".c": _Grammar("tree_sitter_c", "", _C_PATTERNS),
    ".h .cc .cpp .cxx .hh .hpp": _Grammar(
        "tree_sitter_cpp",
        "",
        _C_PATTERNS + "(class_specifier name: (_) @name body: (_)) @definition",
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

# Languages without a grammar are still searched, as whole files.
SOURCE_SUFFIXES = frozenset(_GRAMMARS) | {
    *(".kt", ".scala", ".swift", ".m", ".dart", ".ex", ".erl", ".hs", ".ml", ".clj", ".lua"),
    *(".pl", ".r", ".jl", ".zig", ".sh", ".pyx", ".vue", ".svelte", ".sql", ".cu", ".f90"),
}


def find_definitions(path: str, text: str) -> list[Definition]:
    """Return the file's definitions in order, each before those nested in it."""
    grammar = _GRAMMARS.get(PurePosixPath(path).suffix.lower())
    if grammar is None:
        return []
    language, query = _load(grammar)
    source = text.encode()
    tree = Parser(language).parse(source)
    matches = [
        (captures["definition"][0], captures["name"][0])
        for _, captures in QueryCursor(query).matches(tree.root_node)
    ]
    matches.sort(key=lambda match: (match[0].start_byte, -match[0].end_byte))

    definitions = []
    enclosing: list[tuple[int, str]] = []
    for node, name_node in matches:
        while enclosing and enclosing[-1][0] <= node.start_byte:
            enclosing.pop()
        name = source[name_node.start_byte : name_node.end_byte].decode().replace("::", ".")
        symbol = f"{enclosing[-1][1]}.{name}" if enclosing else name
        enclosing.append((node.end_byte, symbol))
        definitions.append(
            Definition(path, symbol, name_node.start_point[0] + 1, node.end_point[0] + 1)
        )
    return definitions


@cache
def _load(grammar: _Grammar) -> tuple[Language, Query]:
    language = Language(getattr(import_module(grammar.module), grammar.entry_point)())
    named = " ".join(
        f"({node} name: (_) @name) @definition" for node in grammar.named_nodes.split()
    )
    return language, Query(language, f"{named} {grammar.patterns}")
