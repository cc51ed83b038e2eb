"""Files that are whole or absent, and stored records that carry their format's version."""

import csv
import io
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, ValidationError

from twoq_env.errors import InputError
from twoq_env.model import QueueModel, as_table

# What `write_atomically` calls a file until it is whole: .NAME.32-random-hex-digits.partial
_PARTIAL_NAME = re.compile(r"\..+\.[0-9a-f]{32}\.partial")
# A spreadsheet would run a cell that begins with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _model_from(stored: Any) -> QueueModel:
    return stored if isinstance(stored, QueueModel) else QueueModel(**stored)


# Pydantic's own way would skip the model's checks, and spell out a family's transitions.
StoredModel = Annotated[QueueModel, PlainValidator(_model_from), PlainSerializer(as_table)]


class Record(BaseModel):
    """A JSON file that names its format and version.

    To change one, raise its `VERSION` and convert the older versions in `upgraded`.
    tests/fixtures holds a sample of each version.
    """

    model_config = ConfigDict(frozen=True)

    FORMAT: ClassVar[str]
    VERSION: ClassVar[int]

    @classmethod
    def upgraded(cls, content: dict[str, Any], version: int) -> dict[str, Any]:
        """Convert an older version's content. New fields with defaults need nothing here."""
        return content

    def save(self, path: Path) -> None:
        """Write the record to `path`, atomically."""
        content = {"format": self.FORMAT, "version": self.VERSION, **self.model_dump(mode="json")}
        write_atomically(path, json.dumps(content) + "\n")

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a record of this or an older version.

        Raises:
            InputError: The file is damaged, or its version is newer than this package.
        """

        def damaged(cause: str) -> InputError:
            return InputError(f"{path} is damaged ({cause}); restore it, or delete it and rerun")

        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise damaged("not JSON") from error
        if not isinstance(content, dict) or content.get("format") != cls.FORMAT:
            raise damaged(f"not a {cls.FORMAT} file")
        version = content.get("version", 0)
        if version not in range(1, cls.VERSION + 1):
            raise InputError(
                f"{path} has format version {version!r}, and this twoq-env reads versions up to "
                f"{cls.VERSION}; upgrade twoq-env"
            )
        try:
            return cls.model_validate(cls.upgraded(content, version))
        except (LookupError, TypeError) as error:
            raise damaged(f"not a whole {cls.FORMAT} file") from error
        except ValidationError as error:
            first = error.errors()[0]
            field = ".".join(map(str, first["loc"]))
            raise damaged(f"{field}: {first['msg']}") from error


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file under another name and then rename it, so that no reader sees half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # name the file that the user knows
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def remove_leftovers(folder: Path, names: str) -> None:
    """Delete what a killed `write_atomically` left in this folder, of files that match `names`."""
    for path in folder.glob(f".{names}.*.partial"):
        if _PARTIAL_NAME.fullmatch(path.name):
            path.unlink()


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], columns: Iterable[str] = ()) -> None:
    """Write a table atomically. Without `columns`, they are the first row's keys."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns or rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def write_each(*writers: Callable[[], None]) -> None:
    """Call all of these, and only then raise the first error of the disk's, if there was any.

    So a table that a spreadsheet holds open does not cost the other files.
    """
    errors = []
    for write in writers:
        try:
            write()
        except OSError as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _as_text(value: Any) -> Any:
    """Put a quote before text that looks like a formula, so that a spreadsheet only shows it."""
    is_formula = isinstance(value, str) and value.startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value
