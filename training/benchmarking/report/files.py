"""Writes what a benchmark's folder holds for people to read.

results.csv                     a row for each finished run
report.html                     the tables and figures, in one file
figures/suite.svg               the whole suite
figures/curves-SETTING.svg      a setting's learning curves
figures/decisions-SETTING.svg   what each algorithm does there
figures/members-SETTING.svg     its gap on each member, if the setting is a family
"""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from training.benchmarking.report import figures
from training.benchmarking.report.page import render_page
from training.benchmarking.results import BenchmarkResult, Failure
from training.learners.tracebacks import one_line
from training.plots import svg
from training.runs.storage import write_atomically, write_csv

_log = logging.getLogger(__name__)

# Each SVG ends in this comment, with a checksum of all that comes before. So we know our own
# files, and leave alone one that the user made or edited.
_CHECKSUM_COMMENT = b"<!-- drawn by twoq-env, sha256 "


def write_report(result: BenchmarkResult, folder: Path) -> None:
    """Write the table of runs, the figures and the page.

    A part that cannot be drawn or saved takes nothing else with it, since the runs may have taken
    hours. It is added to `result.failures`.
    """
    with _saving(result, "results.csv"):
        write_csv(folder / "results.csv", result.rows, result.COLUMNS)

    images = {"suite": _drawn(result, result.suite, partial(figures.suite_figure, result))}
    of_a_setting = {
        "curves": figures.setting_curves,
        "members": figures.setting_members,
        "decisions": figures.setting_decisions,
    }
    for each in result.settings:
        name = each.setting.name
        for kind, draw in of_a_setting.items():
            images[f"{kind}-{name}"] = _drawn(result, name, partial(draw, result, each))
    for name, image in images.items():
        with _saving(result, f"figures/{name}.svg"):
            _save_figure(folder / "figures" / f"{name}.svg", image)
    if images["suite"] is not None:
        for_phones = partial(figures.suite_figure, result, tall=True)
        images["tall-suite"] = _drawn(result, result.suite, for_phones)

    try:
        page = render_page(result, {name: image for name, image in images.items() if image})
    except Exception as error:
        _record(result, Failure(result.suite, "the report", None, one_line(error)))
        (folder / "report.html").unlink(missing_ok=True)  # it would be out of date
    else:
        with _saving(result, "report.html"):
            write_atomically(folder / "report.html", page)


@contextmanager
def _saving(result: BenchmarkResult, name: str) -> Iterator[None]:
    """Keep a file's error as a failure. On Windows, a spreadsheet may hold the file open."""
    try:
        yield
    except OSError as error:
        reason = f"it could not be written ({error.strerror}), so any such file is out of date"
        result.failures.append(Failure(result.suite, name, None, reason))


def _drawn(
    result: BenchmarkResult, subject: str, draw: Callable[[], Figure | None]
) -> bytes | None:
    """Return a figure of a setting or the suite as SVG, or None if there is none or it fails."""
    try:
        figure = draw()
        return None if figure is None else svg(figure)
    except Exception as error:
        _record(result, Failure(subject, "the pictures", None, one_line(error)))
        return None


def _record(result: BenchmarkResult, failure: Failure) -> None:
    """Keep a failure whose exception is being handled."""
    _log.exception(failure.describe())
    result.failures.append(failure)


def _save_figure(path: Path, image: bytes | None) -> None:
    """Write a figure, or remove the earlier one if there is none now."""
    if path.parent.exists() and not path.parent.is_dir():
        in_the_way = path.parent
    elif path.exists() and not _is_ours(path):
        in_the_way = path
    else:
        in_the_way = None

    if in_the_way is not None:
        if image is not None:
            _log.warning("%s is not saved, so that your own %s is kept.", path.name, in_the_way)
    elif image is None:
        path.unlink(missing_ok=True)
    else:
        write_atomically(path, _with_checksum(image))


def _with_checksum(image: bytes) -> bytes:
    return image + _CHECKSUM_COMMENT + hashlib.sha256(image).hexdigest().encode() + b" -->\n"


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    content = path.read_bytes()
    image, _, _ = content.rpartition(_CHECKSUM_COMMENT)
    return content == _with_checksum(image)
