"""From a file's bytes to text."""

import codecs
import io
from pathlib import Path

MAX_BYTES = 10**9

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"PAR1")


def open_text(path: Path, encoding: str | None, notes: list[str]) -> io.TextIOWrapper:
    """A byte-order mark wins over `encoding`."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    if content is None or len(content) > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of 1 GB; cut it to a shorter time")
    if content.startswith(_PACKED):
        raise ValueError(f"{path} is a workbook or an archive, not text; save it as CSV")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf_16(content)
    if chosen is None:
        chosen = "utf-8"
        if _first_bad_line(content, chosen) is not None and not _mostly_utf_8(content):
            chosen = "cp1252"
            notes.append(
                f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, give "
                "--encoding"
            )
    if (line := _first_bad_line(content, chosen)) is not None:
        raise ValueError(f"{path}, line {line} is not {chosen} text; fix it, or give --encoding")
    return io.TextIOWrapper(io.BytesIO(content), chosen, newline="")


def _unmarked_utf_16(content: bytes) -> str | None:
    """Digits and separators, which fill a log, have one zero byte each in UTF-16."""
    head = content[:2000]
    if 4 * head.count(0) <= len(head):
        return None
    return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"


def _mostly_utf_8(content: bytes) -> bool:
    """Such a file is damaged or spliced, and a code page would garble its good lines."""
    text = content.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return beyond_ascii > 2 * text.count("\ufffd")


def _first_bad_line(content: bytes, encoding: str) -> int | None:
    try:
        content.decode(encoding)
    except UnicodeDecodeError as error:
        return content[: error.start].decode(encoding, "replace").count("\n") + 1
    return None
