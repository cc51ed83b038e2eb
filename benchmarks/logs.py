"""`twoq replay` on a generated log with zoned ISO times, as a whole fresh process."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Result, medians

_ROWS_A_SECOND = 10


def measure() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        empty, small, large = (_replay(Path(folder), rows) for rows in (100, 10**5, 10**6))
    yield Result("a million rows", large[0], "s", at_most=10)
    yield Result("a million rows", large[1], "MB", at_most=1000)
    growth = (large[0] - empty[0]) / (small[0] - empty[0])
    yield Result("ten times the rows, after start-up", growth, "times as long", at_most=13)


def _replay(folder: Path, rows: int) -> tuple[float, float]:
    rng, path = np.random.default_rng(0), folder / "log.csv"
    offsets = rng.exponential(1e6 / _ROWS_A_SECOND, rows).cumsum().astype("timedelta64[us]")
    times = np.datetime_as_string(np.datetime64("2024-03-01") + offsets)
    queues = rng.choice(["code", "chat"], rows, p=[0.2, 0.8])
    lines = (f"{time}+01:00,{queue}\n" for time, queue in zip(times, queues, strict=True))
    path.write_text("time,queue\n" + "".join(lines))
    arguments = ["replay", str(path), "--period", "1s"]
    return medians(f"from training.cli import main; assert main({arguments!r}) == 0")
