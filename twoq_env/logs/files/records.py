"""Text whose records name their own fields: JSON, and web servers' access logs."""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from twoq_env.logs.files.table import SAMPLE_ROWS, Batch, Line, Table, batched, picked

JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]|\s*\[\s*[\[\]]')
ACCESS_LINE = re.compile(
    rb"\s*(?:\S+ )*?(?P<client>\S+) \S+ (?P<user>\S+) \[(?P<time>\d\d/\w{3}/\d{4}:[^\]]+)\] "
    rb'"(?:(?P<method>[A-Z]+) (?P<path>[^\s?"]+))?[^"\\]*(?:\\.[^"\\]*)*" (?P<status>\S+) \S+'
    rb'(?: "(?P<referrer>[^"]*)" "(?P<agent>[^"]*)")?'
)

_DEEPEST = 32
_BETWEEN = re.compile(r"[\s,]*")
# Numbers stay as written, so that no digit of a time is lost.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)

Records = Iterable[tuple[int, Any]]


def access_table(source: str, content: bytes) -> Table:
    """The common and combined formats of Apache and nginx. A path has no query string."""

    def rows(columns: Sequence[int]) -> Iterator[Line]:
        for line, text in enumerate(io.BytesIO(content), start=1):
            if match := ACCESS_LINE.match(text):
                yield line, [(match[column + 1] or b"").decode() for column in columns]
            elif text.strip():
                raise ValueError(f"{source}, line {line} is not a request; fix or remove the line")

    heads = list(ACCESS_LINE.groupindex)
    sample = zip(*(row for _, row in islice(rows(range(len(heads))), SAMPLE_ROWS)), strict=True)
    return Table(source, heads, sample, lambda columns: batched(rows(columns)))


def json_table(source: str, text: str, member: str | None) -> Table:
    """Objects in a row or in an array, or one object that holds such an array or the columns."""
    first = [record for _, record in islice(_objects(source, text), 2)]
    if len(first) != 1 or text.lstrip().startswith("["):
        return _table(source, lambda: _objects(source, text), "line")
    fields = dict(_fields(source, first[0], ()))
    lists = {".".join(path): value for path, value in fields.items() if isinstance(value, list)}
    if nested := [name for name, value in lists.items() if value and isinstance(value[0], dict)]:
        first = lists[picked(source, nested, member, "--member")]
    elif all(isinstance(each, list | dict) for each in first[0].values()):
        columns = {k: dict(enumerate(v)) if isinstance(v, list) else v for k, v in first[0].items()}
        rows = dict.fromkeys(row for column in columns.values() for row in column)
        first = [{name: column.get(row) for name, column in columns.items()} for row in rows]
    return _table(source, lambda: enumerate(first, start=1), "record")


def _table(source: str, records: Callable[[], Records], unit: str) -> Table:
    sample: dict[tuple[str, ...], list[str]] = {}
    for _, record in islice(records(), 10 * SAMPLE_ROWS):
        for path, value in _fields(source, record, ()):
            sample.setdefault(path, []).append(_text(value))
    paths = list(sample)

    def fetch(columns: Sequence[int]) -> Iterator[Batch]:
        wanted = [paths[column] for column in columns]
        return batched((n, [_text(record, path) for path in wanted]) for n, record in records())

    return Table(source, [".".join(path) for path in paths], sample.values(), fetch, unit, ".")


def _objects(source: str, text: str) -> Iterator[tuple[int, Any]]:
    def skip(place: int) -> int:
        return _BETWEEN.match(text, place).end()  # type: ignore[union-attr]

    place, end, line, counted = skip(0), len(text), 1, 0
    if text.startswith("[", place):
        place, end = skip(place + 1), len(text.rstrip()) - 1
        if text[end] != "]":
            raise ValueError(f"{source} ends before its JSON array does; is it cut short?")
    while place < end:
        line, counted = line + text.count("\n", counted, place), place
        try:
            record, place = _DECODER.raw_decode(text, place)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{source}, line {line} begins broken JSON ({error.msg}); fix or remove it"
            ) from None
        except RecursionError:
            raise _too_deep(source) from None
        if not isinstance(record, dict):
            raise ValueError(f"{source}, line {line} is no JSON object; write one for each arrival")
        yield line, record
        place = skip(place)


def _fields(
    source: str, record: Any, above: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(above) > _DEEPEST:
        raise _too_deep(source)
    if isinstance(record, dict):
        for name, value in record.items():
            yield from _fields(source, value, (*above, name))
    else:
        yield above, record


def _text(value: Any, path: tuple[str, ...] = ()) -> str:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return str(value).lower() if isinstance(value, bool) else ""


def _too_deep(source: str) -> ValueError:
    return ValueError(f"{source} is nested too deeply; the limit is {_DEEPEST} levels of JSON")
