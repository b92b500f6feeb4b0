"""Finds a spreadsheet's separator and header, and names the cells of its rows."""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from jobs.errors import InvalidInput
from jobs.files.cells import column_name
from jobs.files.notes import FileNotes

# A line's number, and its cells.
Cells = tuple[int, list[str]]
# How surely a name is one of the caller's columns: 0 for not at all.
Recogniser = Callable[[str], int]

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
MAX_COLUMNS = 16_384  # as in Excel
# How many rows with text may stand above the header.
HEADER_SEARCH_ROWS = 20
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_NO_DELIMITER = "\x1f"
# A number or a sentence, which a row of data may hold and a header hardly does.
_NO_NAME = re.compile(r"[\d.,]+|.*[?!.]|.{61,}", re.DOTALL)

# The default of 128 kB is less than one pasted log.
csv.field_size_limit(max(csv.field_size_limit(), 2**28))


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    # The sum of what the recogniser said of its names.
    weight: int
    # Whether it has several columns, and most rows below it have too.
    heads_columns: bool = False


@dataclass
class Table:
    header: Header
    lines: Iterable[Cells]
    unit: str = "line"
    advice: str = ""

    def rows(self, notes: FileNotes, *, repeats: bool) -> Iterator[tuple[int, dict[str, Any]]]:
        """Without empty cells. With `repeats`, columns of one name give a list."""
        names = self.header.names
        repeated = self._repeated_names(allowed=repeats)
        # After a lone column, a cell with no name is the rest of a text that held a separator.
        width = len(names) if any(names[1:]) else 1
        for line, cells in self.lines:
            place = f"{self.unit} {line}"
            if line == self.header.line:
                continue
            if not any(cells):
                notes.skipped.add("empty.", place)
            elif line < self.header.line:
                notes.skipped.add("above the header.", place)
            elif cells == names:
                notes.skipped.add("repeats the header.", place)
            elif any(cells[width:]):
                counts = f"it has {len(cells)} cells, and the header has {width}"
                raise InvalidInput(f"{place}: {counts}. {self.advice}".strip())
            else:
                fields: dict[str, Any] = {}
                for number, (name, cell) in enumerate(zip(names, cells, strict=False), start=1):
                    if cell and not name:
                        notes.warnings.add(f"column {number} has no name, and is left out.", place)
                    elif cell and name in repeated:
                        fields.setdefault(name, []).append(cell)
                    elif cell:
                        fields[name] = cell
                yield line, fields

    def _repeated_names(self, *, allowed: bool) -> set[str]:
        place, names = f"{self.unit} {self.header.line}", self.header.names
        if len(names) > MAX_COLUMNS:
            raise InvalidInput(f"{place}: a table may have {MAX_COLUMNS:,} columns at most.")
        counts = Counter(name if allowed else column_name(name) for name in names if name)
        repeated = [name for name, count in counts.items() if count > 1]
        if repeated and not allowed:
            raise InvalidInput(f'{place}: the column "{repeated[0]}" is there twice.')
        return set(repeated)


def read_csv(text: str, recognise: Recogniser, notes: FileNotes) -> Table:
    delimiters = list(DELIMITERS)
    if hint := _SEPARATOR_HINT.match(text):
        delimiters, text = [hint[1]], "\n" + text[hint.end() :]
    headers = {each: find_header(_split(text, each), recognise) for each in delimiters}
    delimiter = max(headers, key=lambda each: _likelihood(headers[each]))
    header = headers[delimiter]
    notes.format = f"CSV with {DELIMITERS.get(delimiter, repr(delimiter))}"
    if len(header.names) == 1:
        notes.format = "CSV of one column"
        split = [
            any(row[1:]) for at, row in _split(text, delimiter) if at > header.line and any(row)
        ]
        # If every row has a second cell, it is the header that lacks a name.
        if any(split) and not all(split):
            notes.warnings.add("the header has one column, so each line was read whole.")
            return Table(header, _split(text, _NO_DELIMITER))
    if delimiter == "\t" and _has_only_literal_quotes(text, header):
        notes.warnings.add("its quotes do not enclose cells, and were kept as text.")
        return Table(header, _split(text, delimiter, quoted=False))
    advice = f"Put quotes around text that holds {delimiter!r}."
    return Table(header, _split(text, delimiter), advice=advice)


def _likelihood(header: Header) -> tuple[bool, int, int]:
    """A title may hold known names too, with another separator than the table's."""
    return header.weight > 1 and header.heads_columns, header.weight, _width(header)


def _has_only_literal_quotes(text: str, header: Header) -> bool:
    """Plain tab-separated text quotes nothing, so a cell may well begin with a quote."""
    with suppress(InvalidInput):
        deque(_split(text, "\t") if '"' in text else (), maxlen=0)
        return False
    rows = (row for line, row in _split(text, "\t", quoted=False) if line >= header.line)
    return next(rows) == header.names and all(
        len(row) == len(header.names) for row in rows if any(row)
    )


def find_header(lines: Iterable[Cells], recognise: Recogniser) -> Header:
    """The row near the top with the best-known names. With none known, the first that fits."""
    top: list[Header] = []
    with suppress(InvalidInput):  # Reported when the rows are read, if this is the delimiter.
        for line, cells in islice((row for row in lines if any(row[1])), HEADER_SEARCH_ROWS):
            names = {name for name in cells[:MAX_COLUMNS] if 0 < len(name) <= 200}
            top.append(Header(line, cells, sum(map(recognise, names))))
    if not top:
        return Header(0, [], 0)
    best = _best_of(top, recognise)
    below = [len(row.names) > 1 for row in top if row.line > best.line]
    return replace(best, heads_columns=_width(best) > 1 and sum(below) > len(below) / 2)


def _best_of(top: list[Header], recognise: Recogniser) -> Header:
    best, has_data = top[0], False
    for at, row in enumerate(top[1:], start=2):
        if best.weight and _width(best) > 1 and _width(row) <= _width(best):
            has_data = True  # which may well hold a word such as "answer"
        if row.weight > best.weight and not has_data:
            best = row
        elif row.weight and _is_title_of(best, row, top[at:], recognise):
            best, has_data = row, False
    if best.weight and (best.weight > 3 or _width(best) >= _width(top[0])):
        return best
    if _width(top[0]) == 1:
        wide = [row for row in top if _width(row) > 1]
        # Under a title, most rows are as wide as the header. A stray comma widens only its own.
        if wide and len(wide) > max(1, sum(row.line >= wide[0].line for row in top) / 2):
            return wide[0]
    return best if best.weight > top[0].weight + 1 and len(best.names) > 1 else top[0]


def _width(row: Header) -> int:
    return sum(map(bool, row.names))


def _is_title_of(title: Header, row: Header, below: list[Header], recognise: Recogniser) -> bool:
    """Both hold a known name, so the shape of the table must tell them apart."""
    words = column_name("".join(title.names))
    if _width(title) == 1 < _width(row) and words in map(column_name, row.names):
        return True
    if not below or row.names == title.names:
        return False
    is_set_off = row.line > title.line + 1 or not title.names[-1]
    if _width(title) == 1 == _width(row):
        return is_set_off and row.weight >= title.weight
    if any(map(_NO_NAME.fullmatch, row.names)) and row.weight < 4:
        return False
    fits = all(len(each.names) == len(row.names) for each in below)
    if _width(row) > _width(title):
        return fits and (is_set_off or row.weight >= 4 or bool(recognise(row.names[0][:200])))
    if row.weight == title.weight == 2 * _width(row):
        return is_set_off or (fits and _width(row) < _width(title))
    if row.weight > title.weight:
        known = {name for name in row.names if recognise(name[:200])}
        is_value = any(known.intersection(each.names) for each in below if each.names != row.names)
        return not is_value and not any(map(_NO_NAME.fullmatch, row.names))
    # No cell of data is likely to be the name of its own column.
    pairs = zip(map(column_name, title.names), map(column_name, row.names), strict=False)
    return title.weight == row.weight == 2 and any(a == b and recognise(b) for a, b in pairs)


def _without_padding(text: str, delimiter: str) -> str:
    """Python's reader refuses the space in `"a" ,b`, and if told not to, any stray quote."""
    ends, space = re.escape(delimiter) + "\n", "[ ]" if delimiter == "\t" else "[ \t]"
    if not re.search(rf'"{space}++(?![^{ends}])', text):
        return text
    quoted = rf'(?<![^{ends}])( *+"(?:[^"]+|"")*+"?)(?:{space}++(?![^{ends}]))?'
    return re.sub(quoted, r"\1", text)


def _split(text: str, delimiter: str, *, quoted: bool = True) -> Iterator[Cells]:
    text = _without_padding(text, delimiter) if quoted else text
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    while True:
        line = reader.line_num + 1
        try:
            cells = next(reader, None)
        except csv.Error as error:
            raise InvalidInput(f"line {line}: a quote is unclosed or stray ({error}).") from None
        if cells is None:
            return
        yield line, [cell.strip() for cell in cells]
