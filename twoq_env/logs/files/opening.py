"""Unpacks a file, and recognises its format by its content."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError

from twoq_env.logs.files.decoding import as_utf_8
from twoq_env.logs.files.delimited import delimited_table
from twoq_env.logs.files.records import ACCESS_LINE, JSON_START, access_table, json_table
from twoq_env.logs.files.table import Table, check_size, picked
from twoq_env.logs.files.typed import parquet_table, workbook_table
from twoq_env.logs.options import MAX_ARRIVALS, LogFormat

_DEEPEST = 4
_PIECE = 2**20
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_BINARY = (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!", b"%PDF", b"SQLite format", b"ARROW1")
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^/.][^/]*$|$)")
_DAMAGE = (
    *(EOFError, OSError, UnicodeError, RuntimeError, zlib.error, lzma.LZMAError),
    *(zipfile.BadZipFile, tarfile.TarError, CalamineError, pa.ArrowException),
)


def open_table(path: Path, form: LogFormat, notes: list[str]) -> Table:
    check_size(str(path), size := path.stat().st_size)
    with path.open("rb") as file:
        content = file.read() if size else _read(str(path), file, keep=True)  # a pipe has no size
    try:
        return _table(str(path), content, form, notes, 0)
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is damaged or locked ({error}); save it again, or save it as CSV"
        ) from None


def _table(source: str, content: bytes, form: LogFormat, notes: list[str], depth: int) -> Table:
    if depth > _DEEPEST:
        raise ValueError(
            f"{source} is nested too deeply; the limit is {_DEEPEST} layers of packing"
        )
    inner: Callable[[], Any] | None = None
    if opener := next((f for mark, f in _COMPRESSED.items() if re.match(mark, content)), None):
        inner = lambda: opener(io.BytesIO(content))  # noqa: E731
    elif content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            _check_workbook(source, archive)
            return workbook_table(source, content, form.sheet, notes)
        source, name, form = _member(source, archive.namelist(), form)
        check_size(source, archive.getinfo(name).file_size)
        inner = partial(archive.open, name)
    elif content[257:263] in (b"ustar\0", b"ustar "):
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        source, name, form = _member(source, [each.name for each in tar if each.isfile()], form)
        inner = partial(tar.extractfile, name)
    if inner is not None:
        return _table(source, _unpacked(source, inner, len(content)), form, notes, depth + 1)

    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return workbook_table(source, content, form.sheet, notes)
    if content.startswith(b"PAR1"):
        return parquet_table(source, content)
    if content.startswith(_OTHER_BINARY):
        raise ValueError(f"{source} is in a format that cannot be read; save it as CSV or Parquet")
    return _text_table(source, as_utf_8(source, content, form.encoding, notes), form, notes)


def _text_table(source: str, content: bytes, form: LogFormat, notes: list[str]) -> Table:
    if JSON_START.match(content):
        return json_table(source, content.decode(), form.member)
    if ACCESS_LINE.match(content[:10_000]):
        return access_table(source, content)
    if content.startswith(b"#") and re.search(rb"(?m)^#Fields: ", content[:10_000]):  # as by IIS
        return delimited_table(source, re.sub(rb"(?m)^#(Fields: |.*)", b"", content), notes, " ")
    return delimited_table(source, content, notes)


def _member(source: str, names: list[str], form: LogFormat) -> tuple[str, str, LogFormat]:
    names = [name for name in names if not _CLUTTER.search(name)]
    if len(names) == 1:  # the option may be meant for something inside it
        return source, names[0], form
    name = picked(source, names, form.member, "--member")
    return f"{source}/{name}", name, replace(form, member=None)


def _unpacked(source: str, opener: Callable[[], Any], packed_size: int) -> bytes:
    """What swells far more than logs do is measured first, so that a bomb takes no memory."""
    with opener() as stream:
        content = _read(source, stream, keep=True, at_most=30 * packed_size + _PIECE)
        if not stream.read(1):
            return content
        _read(source, stream, keep=False)
    with opener() as stream:
        return _read(source, stream, keep=True)


def _read(source: str, stream: Any, keep: bool, at_most: float = float("inf")) -> bytes:
    content, size = io.BytesIO(), 0
    while size < at_most and (piece := stream.read(_PIECE)):
        check_size(source, size := size + len(piece))
        if keep:
            content.write(piece)
    return content.getvalue()


def _check_workbook(source: str, archive: zipfile.ZipFile) -> None:
    """The reader holds a sheet as a full rectangle, which one far cell can make enormous."""
    check_size(source, sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        with archive.open(member) as stream:
            columns, height = {b"A"}, 0
            while piece := stream.read(_PIECE):
                cells = re.findall(rb'c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', piece)
                columns.update(column for column, _ in cells)
                height = max(height, int(cells[-1][1]) if cells else 0)
        width = max(sum((c - 64) * 26**i for i, c in enumerate(x[::-1])) for x in columns)
        if width * height > MAX_ARRIVALS:
            raise ValueError(
                f"a sheet of {source} is over the limit of {MAX_ARRIVALS:,} cells; delete stray "
                "cells far from the table, or save it as CSV"
            )
