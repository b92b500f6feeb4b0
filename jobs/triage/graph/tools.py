"""The agents' only access to code: searching and reading the index, never the disk."""

from langchain_core.tools import tool
from langgraph.runtime import get_runtime

from jobs.triage.graph.codebase import Codebase, SourceFile
from jobs.triage.graph.context import TriageContext
from jobs.triage.graph.evidence import read_evidence
from jobs.triage.graph.issue_forms import read_forms
from jobs.triage.graph.ranking.model import rank_files
from jobs.triage.graph.state import Finding

_LINES_PER_READ = 60
_LONGEST_LINE = 160


@tool
def search_code(query: str, details: str = "", keep_template: bool = False) -> list[Finding]:
    """Rank files for a query of words, names or paths. Put traces and messages in `details`."""
    code = _code()
    evidence = read_evidence(query, details, forms=read_forms(code), keep_template=keep_template)
    return rank_files(evidence, code)


@tool
def read_code(path: str, line: int = 1, count: int = _LINES_PER_READ) -> str:
    """Read up to 60 lines of a file, from `line` on. The path is relative to the repository."""
    source = _code().read(path)
    if source is None:
        return f"There is no file {path} in the repository."
    return _excerpt(source, max(line, 1), min(max(count, 1), _LINES_PER_READ))


def _excerpt(source: SourceFile, start: int, count: int) -> str:
    lines = source.lines
    numbered = enumerate(lines[start - 1 : start - 1 + count], start)
    shown = [f"{number} {text[:_LONGEST_LINE]}" for number, text in numbered]
    return "\n".join([f"{source.path} ({len(lines)} lines)", *shown])


def _code() -> Codebase:
    return get_runtime(TriageContext).context.code
