"""Ways to measure time and memory, and a result beside its target."""

import compileall
import math
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

# Prints a Linux process's peak memory in KiB. getrusage would also count what its parent held.
_PRINT_PEAK = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
_PACKAGES = ("twoq_env", "baselines", "training")
_PROCESS_ROUNDS = 3


@dataclass(frozen=True)
class Result:
    """One measured figure. With neither `at_least` nor `at_most`, it has no target."""

    name: str
    value: float
    unit: str
    at_least: float = 0
    at_most: float = math.inf
    detail: str = ""

    @property
    def met(self) -> bool:
        """Whether the figure meets its target."""
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        verdict = "ok" if self.met else "MISSED"
        if self.at_least:
            target = f"target >= {self.at_least:g}"
        elif self.at_most < math.inf:
            target = f"target <= {self.at_most:g}"
        else:
            target = "no target"
            verdict = ""
        figure = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"{verdict:6} {self.name}: {figure} {self.unit} ({target}) {self.detail}"


class Baseline(NamedTuple):
    """A process that uses none of our code, and so shows how quick the machine is."""

    name: str
    code: str


class Usage(NamedTuple):
    """What a whole process took, imports included."""

    seconds: float
    megabytes: float


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Return the mean time that the work takes."""
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def speed_ratio(
    ours: Callable[[], float], peer: Callable[[], float], rounds: int
) -> tuple[float, str]:
    """Time two sides in turn, so that a busy machine slows both alike.

    Args:
        ours: Does our work, and returns its seconds.
        peer: The same for the other side.
        rounds: How often each side is timed.

    Returns:
        The median over the rounds of the peer's time over ours, and the details in words.
    """
    our_times = []
    peer_times = []
    for _ in range(rounds):
        our_times.append(ours())
        peer_times.append(peer())
    ratios = [theirs / mine for mine, theirs in zip(our_times, peer_times, strict=True)]
    times = f"{statistics.median(our_times):.3g} s against {statistics.median(peer_times):.3g} s"
    spread = f"{rounds} rounds, {min(ratios):.4g} to {max(ratios):.4g}"
    return statistics.median(ratios), f"[{times}; {spread}]"


def peak_allocation(work: Callable[[], object]) -> int:
    """Return the most bytes that Python and NumPy held at once for this work."""
    tracemalloc.start()
    try:
        work()
        _, peak = tracemalloc.get_traced_memory()
        return peak
    finally:
        tracemalloc.stop()


def process_usage(code: str, rounds: int = _PROCESS_ROUNDS) -> Usage:
    """Return the median time and peak memory of fresh processes that run the code. Needs Linux."""
    _compile_packages()
    runs = [_run_process(code) for _ in range(rounds)]
    return Usage(
        statistics.median(run.seconds for run in runs),
        statistics.median(run.megabytes for run in runs),
    )


def beside_process(
    name: str, code: str, baseline: Baseline, at_most: float, megabytes: float = math.inf
) -> list[Result]:
    """Run fresh processes of the code and of a baseline in turn.

    Returns:
        The code's time as a multiple of the baseline's, and its peak memory.
    """
    _compile_packages()
    peaks = []

    def ours() -> float:
        usage = _run_process(code)
        peaks.append(usage.megabytes)
        return usage.seconds

    ratio, detail = speed_ratio(lambda: _run_process(baseline.code).seconds, ours, _PROCESS_ROUNDS)
    return [
        Result(name, ratio, f"times {baseline.name}", at_most=at_most, detail=detail),
        Result(name, statistics.median(peaks), "MB", at_most=megabytes),
    ]


def command_code(*arguments: str) -> str:
    """Return code that does what the `twoq` command's own process does, and must succeed."""
    return (
        "import sys\n"
        "from training.cli import main\n"
        f"sys.argv[1:] = {list(arguments)!r}\n"
        "assert main() == 0\n"
    )


@cache
def _compile_packages() -> None:
    """Compile our source to bytecode, as installing a wheel does, so that no timed run does it."""
    for package in _PACKAGES:
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)


def _run_process(code: str) -> Usage:
    command = [sys.executable, "-c", f"{code}\n{_PRINT_PEAK}"]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    took = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(done.stderr)
    kibibytes = int(done.stdout.split()[-1])
    return Usage(took, kibibytes * 1024 / 1e6)
