"""Reading and replaying a generated log with zoned ISO times."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import Result, medians, seconds, speed_ratio
from twoq_env.logs import read_log

_ROWS_A_SECOND = 20
_REPLAYS = {
    "": "--period 1s",
    ", with set-ups and a guard": "--period 1s --setup-times 3s --max-wait 12s",
    ", in a million periods": "--period 51ms",
}


def measure() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        tiny, million, large = (_write(Path(folder), rows) for rows in (100, 10**6, 10**7))
        ratio, detail = speed_ratio(
            lambda: seconds(lambda: read_log(million, "1s")),
            lambda: seconds(lambda: pd.to_datetime(pd.read_csv(million)["time"], format="ISO8601")),
            rounds=5,
        )
        yield Result("reading a million rows", ratio, "x pandas", at_least=1, detail=detail)

        code = "from twoq_env.logs import read_log; read_log({!r}, '1s')"
        start, one, ten = (medians(code.format(str(path))) for path in (tiny, million, large))
        growth = (ten[0] - start[0]) / (one[0] - start[0])
        yield Result("reading ten times the rows", growth, "times as long", at_most=13)
        yield Result("reading ten million rows", ten[1], "MB", at_most=1500)
        yield Result("reading a hundred rows", start[1], "MB")

        for name, options in _REPLAYS.items():
            arguments = ["replay", str(million), *options.split()]
            whole = medians(f"from training.cli import main; assert main({arguments!r}) == 0")
            yield Result(f"twoq replay on a million rows{name}", whole[0], "s", at_most=10)
            yield Result(f"twoq replay on a million rows{name}", whole[1], "MB", at_most=1000)


def _write(folder: Path, rows: int) -> Path:
    rng, path = np.random.default_rng(0), folder / f"{rows}.csv"
    offsets = rng.exponential(1e6 / _ROWS_A_SECOND, rows).cumsum().astype("timedelta64[us]")
    with path.open("w") as file:
        file.write("time,queue\n")
        for part in np.array_split(offsets, 100):
            times = np.datetime_as_string(np.datetime64("2024-03-01") + part).tolist()
            queues = rng.choice(["code", "chat"], len(part), p=[0.2, 0.8]).tolist()
            file.writelines(f"{t}+01:00,{queue}\n" for t, queue in zip(times, queues, strict=True))
    return path
