"""Makes a table of CSV and its kin, as people lay them out.

PyArrow splits the cells. Before that, the first rows show the separator, and where the header is
among any titles and comments.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from twoq_env.errors import InputError
from twoq_env.logs.dates import is_data, is_time
from twoq_env.logs.numbers import is_number
from twoq_env.logs.table import SAMPLE_ROWS, Mask, TextTable, amount, check_size, most, no_rows

# Words in the heading of a column of times.
TIME_HEADING = r"(?i)time|dat[eu]|zeit|fecha|stamp|epoch|arriv|start|creat|\bts\b|_at\b|^t$"

_SEPARATORS = "\t;|,"  # in a tie the comma loses, as it may be a decimal mark
_LAYOUT_SAMPLE = 2**20  # bytes in which to look for the first rows
_LONGEST_LINE = 100_000  # characters, which is within the csv module's limit
# With so many short rows in the sample, padding the whole file is quicker than mending each row.
_MANY_SHORT_ROWS = SAMPLE_ROWS // 50
_MOST_CELLS_IN_A_PATTERN = 100  # PyArrow's regular expressions limit how often a group repeats
# A comment counts as this much of a row in the sample, so that a long preamble does not fill it.
_ROOM_OF_A_COMMENT = 0.1
_MOST_TITLES = 20  # rows above a header that has numbers in it
_COMMENT_MARKS = ("#", "%", "//")
COMMENT_MARK = "(?:#|%|//)"  # a pattern for any of them
_ANY_COMMENT = rf"{COMMENT_MARK}(?![\t;|,].*\w)"  # but "#,time,queue" is a header
_CLEAR_COMMENT = rf"{COMMENT_MARK}(?:[ #%]|\t?\r?$)"  # "# note", but not a queue called "#general"
# What one cell may be in a file that is separated by spaces. The best fit is taken.
_SPACED_CELLS = (
    r"\S+(?: \S+)*",  # aligned columns, where one space does not separate: Gate North
    r"\S*\d \d\d?:\d\d\S*(?: [AaPp][Mm]\b)?|\S+",  # a word, or a date with its clock
    r"\S+",  # a word
)
_END_OF_A_TIME = re.compile(r"[A-Z]{1,3}[SDE]T|(?i:[ap]m|utc|gmt|\w+day)")  # CEST, pm, Monday
_ALL_BUT_QUOTES_AND_NEWLINES = bytes(set(range(256)) - set(b'"\n'))
_STRAY_QUOTE = "opens a quote that it does not close"
_WRONG_WIDTH = "columns; complete it, quote any separator inside a name, or remove the line"


def read_table(
    source: str, content: bytes, separator: str | None = None, unit: str = "line"
) -> TextTable:
    """Read UTF-8 text with one row a line.

    Args:
        source: What messages call the file.
        content: The text.
        separator: The character between cells, or None to find out.
        unit: What messages call a line.
    """
    if b"\r" in content:
        content = re.sub(rb"\r(?!\n)", b"\n", content)
    if _has_semicolon_comments(content[:_LAYOUT_SAMPLE]):
        content = re.sub(rb"(?m)^;", b"# ", content)
    layout = _find_layout(content[:_LAYOUT_SAMPLE], separator)
    if not layout.rows:
        raise no_rows(source)
    if layout.spaced_cell:
        content = _spaces_to_tabs(content, layout.spaced_cell)
    content, joined_lines, stray_quotes = _one_line_a_row(content, layout.separator)

    # The line on which each row begins, shape (rows,).
    lines_in_file = content.count(b"\n") + 1 + len(joined_lines)
    lines = np.delete(np.arange(1, lines_in_file + 1), joined_lines)
    skipped = layout.rows[0].number - 1
    for line in stray_quotes:
        if line >= lines[skipped]:
            raise InputError(f"{source}, {unit} {line} {_STRAY_QUOTE}")
    content, comments = _blank_comments(content, layout)
    content = _pad_short_rows(source, content, layout)
    data, ragged = _split_cells(content, layout, skipped)

    headings = layout.header.cells[: layout.width] if layout.header else [""] * layout.width
    row_lines = lines[skipped : skipped + len(data)]
    table = TextTable(source, pa.table(data.columns[: layout.width], headings), row_lines, unit)
    if layout.titles:
        titles = ", ".join(str(lines[title.number - 1]) for title in layout.titles)
        table.notes.append(f"{source}: took {unit} {titles} as a title")
    if comments:
        table.notes.append(f"{source}: left out {amount(comments, 'comment line')}")
    if layout.header is None:
        table.notes.append(f"{source} has no header, so its columns are numbered from 'column 1'")
    _check_widths(table, layout, ragged, data.columns[layout.width :])
    if joined_lines:
        _find_swallowed_rows(table, layout)
    table.leave_out(_rows_equal_to(table, [""] * layout.width), why=None)
    table.leave_out(_rows_equal_to(table, headings), "repeating the header")
    return table


# The layout, as the first rows show it


class _Row:
    """A row of cells.

    Attributes:
        number: Its place in the file, from 1. A row with quoted line breaks counts once.
        cells: Its texts.
        width: How many there are, without the empty ones that a spreadsheet leaves at the end.
    """

    def __init__(self, number: int, cells: list[str]) -> None:
        self.number = number
        self.cells = cells
        self.width = len(cells)
        while self.width and not cells[self.width - 1]:
            self.width -= 1

    @property
    def has_data(self) -> bool:
        return any(map(is_data, self.cells))


@dataclass(frozen=True)
class _Layout:
    """The first rows of a file, as they look with one separator.

    Attributes:
        separator: The character between cells.
        titles: The rows above the header, or above the data if there is no header.
        header: The row of headings, if there is one.
        rows: A sample of the rows of data.
        width: The number of columns: the header's, or else that of most rows.
        comment: The pattern with which a comment line begins, if the file may have any.
        spaced_cell: One of `_SPACED_CELLS`, if spaces were turned into tabs first.
    """

    separator: str
    titles: list[_Row]
    header: _Row | None
    rows: list[_Row]
    width: int
    comment: str | None = None
    spaced_cell: str | None = None

    @property
    def is_table(self) -> bool:
        """Whether most rows have data, and fit under the header."""
        fitting = sum(row.width <= self.width and row.has_data for row in self.rows)
        return 2 * fitting > len(self.rows)

    @property
    def is_spaced(self) -> bool:
        return self.spaced_cell is not None or self.separator == " "

    @property
    def cells_a_row(self) -> int:
        """The width, with any empty cells that rows have beyond it."""
        return max(self.width, len(self.rows[0].cells))

    @property
    def full_rows(self) -> int:
        """How many rows are as wide as the header."""
        return sum(row.width == self.width for row in self.rows)


def _has_semicolon_comments(text: bytes) -> bool:
    """Return whether semicolons begin comments, as in workload traces, and separate no cells."""
    if not text.startswith(b";"):
        return False
    others = [line for line in text.splitlines() if line.strip() and not line.startswith(b";")]
    return bool(others) and not any(b";" in line for line in others)


def _find_layout(text: bytes, separator: str | None) -> _Layout:
    """Try each separator, and return the layout that is most like a table."""
    if separator:
        return _layout_with(text, separator)
    # The tab also stands for all separators that are absent, which leave a single column.
    layouts = [
        _layout_with(text, each) for each in _SEPARATORS if each == "\t" or each.encode() in text
    ]
    best = max(
        layouts, key=lambda layout: (layout.is_table, layout.header is not None, layout.width)
    )
    if best.width > 1 and (best.is_table or (best.header and best.full_rows)):
        return best

    # Spaces come last, as they also stand inside dates and names.
    if best.is_table and not _ends_with_names(best):
        return best
    spaced = [
        replace(_layout_with(_spaces_to_tabs(text, cell), "\t"), spaced_cell=cell)
        for cell in _SPACED_CELLS
    ]
    tables = [each for each in spaced if each.is_table and each.width > 1]
    tables = [each for each in tables if not _joins_numbers(each)]
    if best.is_table:
        # It also reads well as one column, so a split must give a header, or a time and a name.
        tables = [layout for layout in tables if layout.header or layout.width == 2]
    return max(
        tables, key=lambda layout: (layout.header is not None, layout.full_rows), default=best
    )


def _joins_numbers(layout: _Layout) -> bool:
    """Return whether most rows have a cell such as "60 -1", which is two columns of numbers."""

    def is_joined(cell: str) -> bool:
        return " " in cell and all(map(is_number, cell.split())) and not is_data(cell)

    return 2 * sum(any(map(is_joined, row.cells)) for row in layout.rows) > len(layout.rows)


def _ends_with_names(one_column: _Layout) -> bool:
    """Return whether the rows end in varying words that are no usual part of a time.

    "2024-05-13 08:00+01:00 north" passes as one time, since a zone's name may follow an offset. If
    that last word varies, it is more likely a second column with the queue's name.
    """
    last_words = {row.cells[0].rpartition(" ")[2] for row in one_column.rows}
    names = [word for word in last_words if word.isalpha() and not _END_OF_A_TIME.fullmatch(word)]
    return len(names) > 1


def _spaces_to_tabs(content: bytes, cell: str) -> bytes:
    """Put one tab after each cell, in place of the blanks around it."""
    quoted = r'"[^"\n]*"'
    commented = rf"{COMMENT_MARK} *\S*"  # the "# time" of a commented header is one cell
    pattern = rf"(?m)(?:^[ \t]*({commented})|[ \t]*({quoted}|{cell}))[ \t]*"
    whole = pa.array([content], pa.large_binary())
    tabbed = pc.replace_substring_regex(whole, pattern, "\\1\\2\t")  # one group is empty
    return bytes(tabbed[0].as_py())


def _layout_with(text: bytes, separator: str) -> _Layout:
    """Return the layout by this separator, having decided which lines are comments."""
    text, _, _ = _one_line_a_row(text, separator)
    texts = dict(_first_lines(text))
    rows = [_Row(number, _cells(line, separator)) for number, line in texts.items()]

    unmarked = [row for row in rows if not texts[row.number].startswith(_COMMENT_MARKS)]
    data_rows = [row for row in unmarked if row.has_data]
    if not data_rows:  # any marks belong to the data, as in ticket numbers
        return _laid_out(rows, separator)
    # If the first column holds names, one of them may begin with a mark.
    starts_with_data = most([row.cells[0] for row in data_rows], is_data)
    comment = _ANY_COMMENT if starts_with_data else _CLEAR_COMMENT
    uncommented = [row for row in rows if not re.match(comment, texts[row.number])]
    layout = _laid_out(uncommented, separator)

    # The last comment above the data may be the header.
    above = [row for row in rows if row.number < data_rows[0].number]
    if layout.header is None and above:
        last = above[-1]
        if last not in uncommented and last.width == layout.width:
            kept = [row for row in rows if row in uncommented or row is last]
            with_comment = _laid_out(kept, separator)
            if with_comment.header is not None:
                layout = with_comment
    return replace(layout, comment=comment)


def _first_lines(text: bytes) -> Iterator[tuple[int, str]]:
    """Yield a sample of filled lines with their numbers."""
    room = float(SAMPLE_ROWS)
    for number, line in enumerate(text.decode(errors="ignore").split("\n"), start=1):
        if room > 0 and line.strip().strip(_SEPARATORS + ' "'):
            room -= _ROOM_OF_A_COMMENT if line.startswith(_COMMENT_MARKS) else 1
            yield number, line


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[:_LONGEST_LINE]], delimiter=separator))
    return [cell.strip() for cell in cells]


def _laid_out(rows: list[_Row], separator: str) -> _Layout:
    """Divide the rows into titles, a header and data."""
    place = _header_place(rows)
    if place is not None:
        header = rows[place]
        return _Layout(separator, rows[:place], header, rows[place + 1 :], max(header.width, 1))
    start = next((i for i, row in enumerate(rows) if row.has_data), 0)
    width = _commonest(row.width for row in rows[start:])
    return _Layout(separator, rows[:start], None, rows[start:], width)


def _header_place(rows: list[_Row]) -> int | None:
    """Return the header's place among the rows, if there is one.

    It is a full row of words above the data: the last that names a time, or else the first. The
    first is the safe choice, as every row after it must then be an arrival.
    """
    usual_width = _commonest(row.width for row in rows if row.has_data)
    is_full = [row.width >= usual_width for row in rows]
    # A record is a full row with a number or a time in the column that most often has one.
    data_column = _commonest(i for row in rows for i, x in enumerate(row.cells) if is_data(x))
    is_record = [
        full and data_column < len(row.cells) and is_data(row.cells[data_column])
        for row, full in zip(rows, is_full, strict=True)
    ]
    # The data begins with two records, since one may be a title such as "Exported, 2024-05-01".
    data_start = next((i for i in range(len(rows)) if all(is_record[i : i + 2])), len(rows))

    candidates = [i for i in range(data_start) if is_full[i] and not rows[i].has_data]
    for place in reversed(candidates):
        if any(re.search(TIME_HEADING, cell) for cell in rows[place].cells):
            return place
    for place in candidates:
        if place == data_start - 1 or not any(is_record[:place]):
            return place
    for place, (above, below) in enumerate(pairwise(rows[:_MOST_TITLES])):
        if is_full[place] and _is_numbered_header(above, below):
            return place
    # If most last cells hold separators, the header is only as wide as the other rows.
    for place, row in enumerate(rows[:data_start]):
        is_matched = row.width > 1 and any(each.width == row.width for each in rows[data_start:])
        if is_matched and not row.has_data and any(re.search(TIME_HEADING, x) for x in row.cells):
            return place
    return None


def _is_numbered_header(row: _Row, below: _Row) -> bool:
    """Recognise a header such as "time,101,102", in which numbers name the queues."""
    if not row.has_data or any(map(is_time, row.cells)):
        return False
    over_times = [x for x, cell in zip(row.cells, below.cells, strict=False) if is_time(cell)]
    return bool(over_times and re.search(TIME_HEADING, over_times[0]))


def _commonest(values: Iterable[int]) -> int:
    """Return the commonest value, or 1 if there is none."""
    return next((value for value, _ in Counter(values).most_common(1)), 1)


# The whole file


def _one_line_a_row(content: bytes, separator: str) -> tuple[bytes, list[int], list[int]]:
    """Turn the line breaks in quoted cells into vertical tabs, which count as spaces.

    PyArrow could read such cells itself, but could not then tell the line of each row.

    Returns:
        The new text; the lines that were joined to the one above, counted from 0; and the lines
        with a stray quote, counted from 1.
    """
    if b'"' not in content:
        return content, [], []
    edge = re.escape(separator).encode() + rb"\r\n"  # the characters that end a cell
    if b' "' in content:
        # PyArrow takes a quote after a space for text, so `a, "b, c"` becomes `a,"b, c"`.
        content = re.sub(rb'(?<![^%b]) +"(?!"[^%b])' % (edge, edge), b'"', content)
    if b'"' not in content.translate(None, _ALL_BUT_QUOTES_AND_NEWLINES).replace(b'""', b""):
        return content, [], []  # each line has an even number of quotes

    # ++ and *+ never give back what they matched, which keeps the search linear in time.
    up_to_an_open_quote = rb"""
        (?: [^"]++                                  # skip text without quotes,
          | (?<=[^EDGE]) "                          # a quote inside a cell, as in 5" pipe,
          | " (?:[^"\n]++|"")*+ (?:"|\n?\Z)         # and a quoted cell on one line
        )*+
        (?P<open> " (?:[^"]++|"")*+ " [ ]* (?![^EDGE])  # then take a quoted cell on several lines,
          | "                                       # or a stray quote,
          | \Z )                                    # or the end
    """.replace(b"EDGE", edge)
    pieces = []
    joined_lines: list[int] = []
    stray_quotes = []
    line = 1
    for match in re.finditer(up_to_an_open_quote, content, re.VERBOSE):
        skipped = content[match.start() : match.start("open")]
        cell = match["open"]
        pieces += [skipped, cell.replace(b"\n", b"\v").replace(b"\r", b"")]
        line += skipped.count(b"\n")
        if cell == b'"':
            stray_quotes.append(line)
        joined_lines += range(line, line + cell.count(b"\n"))
        line += cell.count(b"\n")
    return b"".join(filter(None, pieces)), joined_lines, stray_quotes


def _blank_comments(content: bytes, layout: _Layout) -> tuple[bytes, int]:
    """Empty the comment lines, so that the others keep their numbers, and count them."""
    marks = [mark.encode() for mark in _COMMENT_MARKS if mark[0].encode() in content]
    if layout.comment is None:
        return content, 0
    if not any(content.startswith(mark) or b"\n" + mark in content for mark in marks):
        return content, 0  # much quicker to see than by the pattern
    content, comments = re.subn(f"(?m)^{layout.comment}.*".encode(), b"", content)
    if layout.header and re.match(layout.comment, layout.separator.join(layout.header.cells)):
        comments = max(comments - 1, 0)  # that line was used as the header
    return content, comments


def _pad_short_rows(source: str, content: bytes, layout: _Layout) -> bytes:
    """If many rows lack their last separators, add them in bulk.

    This is only for speed. `_split_cells` mends short rows too, but one at a time.
    """
    short = sum(len(row.cells) < layout.cells_a_row for row in layout.rows)
    if layout.is_spaced or short < _MANY_SHORT_ROWS:
        return content
    check_size(source, content.count(b"\n") * layout.cells_a_row)
    whole = pa.array([content.replace(b"\r", b"")], pa.binary())
    lines = pc.split_pattern(whole, "\n").flatten()
    unquoted = lines
    if b'"' in content:
        quoted_cell = rf'(^|\{layout.separator})"([^"]|"")*"'
        unquoted = pc.replace_substring_regex(lines, quoted_cell, r"\1")
    lacking = layout.cells_a_row - 1 - np.asarray(pc.count_substring(unquoted, layout.separator))
    padding = pc.binary_repeat(layout.separator.encode(), lacking.clip(min=0))
    return b"\n".join(pc.binary_join_element_wise(lines, padding, b"").to_pylist())


def _split_cells(content: bytes, layout: _Layout, skipped: int) -> tuple[pa.Table, dict[int, _Row]]:
    """Split the text into cells, below the first `skipped` rows.

    Returns:
        All rows, each cut or padded to the same number of cells.
        The ragged rows, which had too many or too few, as they were written, by their index.
    """
    names = [str(i) for i in range(layout.cells_a_row)]
    ragged: dict[int, _Row] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - skipped - 1] = _Row(row.number, _cells(row.text, layout.separator))
        return "skip"

    data = arrow_csv.read_csv(
        pa.BufferReader(content),
        arrow_csv.ReadOptions(column_names=names, skip_rows=skipped, use_threads=False),
        arrow_csv.ParseOptions(
            delimiter=layout.separator, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
    )
    if not ragged:
        return data, ragged

    # Append the ragged rows, and then move each back to its own place.
    padded = [
        [row.cells[i] if i < len(row.cells) else "" for row in ragged.values()]
        for i in range(len(names))
    ]
    even_rows_before = np.array(list(ragged)) - np.arange(len(ragged))
    order = np.insert(np.arange(len(data)), even_rows_before, len(data) + np.arange(len(ragged)))
    return pa.concat_tables([data, pa.table(padded, names)]).take(order), ragged


def _check_widths(
    table: TextTable, layout: _Layout, ragged: dict[int, _Row], beyond_header: list[pa.ChunkedArray]
) -> None:
    """Give a fault to the columns that a row of another width puts in doubt.

    A short row is taken to end in blank cells, and a long one to have separators in its last cell.
    """
    is_long = np.zeros(len(table), bool)
    for cells in beyond_header:
        is_long |= np.asarray(pc.match_substring_regex(cells, r"\S"))
    for index, row in ragged.items():
        is_long[index] |= row.width > layout.width
        # Between spaces a blank cell leaves no trace, so the columns that a row lacks are unknown.
        if layout.is_spaced and 0 < row.width < layout.width:
            fault = _wrong_width(table, index, f"{row.width} of {layout.width}")
            for column in range(row.width, layout.width):
                table.faults.setdefault(column, fault)
    if not is_long.any():
        return

    for column in range(layout.width):
        rows = np.flatnonzero(is_long)[_may_be_split(table, column, is_long)]
        if len(rows):
            table.faults.setdefault(column, _wrong_width(table, rows[0], f"over {layout.width}"))
    table.notes.append(
        f"{table.source}: took the extra separators in {amount(int(is_long.sum()), 'row')} as "
        f"part of the last cell, from {table.unit} {table.lines[is_long.argmax()]}"
    )


def _may_be_split(table: TextTable, column: int, is_long: Mask) -> Mask:
    """Return the long rows in which this column's cell may be a mere piece of some cell."""
    cells = table.texts(column).filter(is_long)
    last = len(table.names) - 1
    if column == last:
        return np.ones(len(cells), bool)
    # A name must be known from another row, but numbers and times need only be such.
    is_piece = ~np.asarray(pc.is_in(cells, table.texts(column).filter(~is_long).unique()))
    if most(table.sample[column], is_data):
        is_piece &= ~np.fromiter(map(is_data, cells.to_pylist()), bool)
        following = table.texts(column + 1).filter(is_long)
        if column + 1 == last or most(table.sample[column + 1], lambda text: not is_data(text)):
            is_piece |= np.asarray(pc.match_substring_regex(following, r"^\d+$"))  # as of 1,250
    return is_piece


def _wrong_width(table: TextTable, row: int, width: str) -> str:
    return f"{table.source}, {table.unit} {table.lines[row]} has {width} {_WRONG_WIDTH}"


def _find_swallowed_rows(table: TextTable, layout: _Layout) -> None:
    """Find cells in which two stray quotes have enclosed the rows between them."""
    separators = min(layout.width, _MOST_CELLS_IN_A_PATTERN) - 1
    has_a_full_line = rf"\v([^\v]*\{layout.separator}){{{separators}}}"
    has_a_time = r"\v.*\d(\d{8}|[:/.-]\d\d)"
    for column in range(layout.width):
        texts = table.texts(column)
        rows = np.asarray(pc.match_substring_regex(texts, has_a_full_line))
        rows = rows & np.asarray(pc.match_substring_regex(texts, has_a_time))
        if rows.any():
            place = f"{table.source}, {table.unit} {table.lines[rows.argmax()]}"
            table.faults[column] = f"{place} {_STRAY_QUOTE}"
            table.notes.append(f"{place} quotes what looks like more rows")


def _rows_equal_to(table: TextTable, cells: list[str]) -> Mask:
    rows = np.ones(len(table), bool)
    for column, cell in enumerate(cells):
        if rows.any():
            rows &= np.asarray(pc.equal(table.texts(column), cell))
    return rows
