"""Reading and replaying a generated log with zoned ISO times."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import (
    Baseline,
    Result,
    Usage,
    beside_process,
    command_code,
    process_usage,
    seconds,
    speed_ratio,
)
from twoq_env.logs import read_log

_ROWS_A_SECOND = 20
_QUIET_ROWS = 3000
_QUIET_OPTIONS = "--period 1s --setup-times 5s --service-times 2s --max-wait 60s"
_PARTS = 100  # a log is written part by part, to save memory
# Each has its name, its options, and its limit as a multiple of the time that pandas takes to read.
_REPLAYS = (
    ("twoq replay on a million rows", "--period 1s", 5.5),
    ("the same, with set-ups and a guard", "--period 1s --setup-times 3s --max-wait 12s", 6.5),
    ("the same, in a million periods", "--period 51ms", 18),
)


def measure() -> Iterator[Result]:
    """Yield the results for reading, and then for replaying."""
    with tempfile.TemporaryDirectory() as folder:
        hundred = _write_log(Path(folder), 100)
        million = _write_log(Path(folder), 10**6)
        ten_million = _write_log(Path(folder), 10**7)
        yield _beside_pandas(million)

        tiny = _reading(hundred)  # nearly all of this is the imports
        medium = _reading(million)
        large = _reading(ten_million)
        growth = (large.seconds - tiny.seconds) / (medium.seconds - tiny.seconds)
        yield Result("reading ten times the rows", growth, "times as long", at_most=17)
        yield Result("reading ten million rows", large.megabytes, "MB", at_most=1500)
        yield Result("reading a hundred rows", tiny.megabytes, "MB")

        parse = f"pd.to_datetime(pd.read_csv({str(million)!r})['time'], format='ISO8601')"
        pandas = Baseline("a process of pandas that reads it", f"import pandas as pd; {parse}")
        for name, options, limit in _REPLAYS:
            code = command_code("replay", str(million), *options.split())
            yield from beside_process(name, code, pandas, limit, megabytes=1000)
        yield from _quiet_month(Path(folder))


def _quiet_month(folder: Path) -> list[Result]:
    """Replay a month of four queues, beside the same rows packed into a day."""
    rng = np.random.default_rng(0)
    shares = np.sort(rng.random(_QUIET_ROWS))  # of the log's length
    queues = rng.choice(["chat", "code", "embed", "vision"], _QUIET_ROWS, p=[0.5, 0.3, 0.15, 0.05])
    commands = []
    for days in (31, 1):
        path = folder / f"{days}-days.csv"
        times = np.datetime64("2024-03-01") + (shares * days * 86_400_000).astype("timedelta64[ms]")
        pd.DataFrame({"time": times, "queue": queues}).to_csv(path, index=False)
        commands.append(command_code("replay", str(path), *_QUIET_OPTIONS.split()))
    month, day = commands
    packed = Baseline("the same rows in a day", day)
    return beside_process("twoq replay on a quiet month", month, packed, 3, megabytes=1000)


def _beside_pandas(path: Path) -> Result:
    """Race pandas, which is told the format and only parses the times."""
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: read_log(path, "1s")),
        lambda: seconds(lambda: pd.to_datetime(pd.read_csv(path)["time"], format="ISO8601")),
        rounds=5,
    )
    return Result("reading a million rows", ratio, "x pandas", at_least=1, detail=detail)


def _reading(path: Path) -> Usage:
    return process_usage(f"from twoq_env.logs import read_log; read_log({str(path)!r}, '1s')")


def _write_log(folder: Path, rows: int) -> Path:
    """Write Poisson arrivals to two queues, and return the file."""
    rng = np.random.default_rng(0)
    path = folder / f"{rows}.csv"
    offsets = rng.exponential(1e6 / _ROWS_A_SECOND, rows).cumsum().astype("timedelta64[us]")
    with path.open("w") as file:
        file.write("time,queue\n")
        for part in np.array_split(offsets, _PARTS):
            times = np.datetime_as_string(np.datetime64("2024-03-01") + part).tolist()
            queues = rng.choice(["code", "chat"], len(part), p=[0.2, 0.8]).tolist()
            file.writelines(f"{t}+01:00,{queue}\n" for t, queue in zip(times, queues, strict=True))
    return path
