"""Timing that alternates two sides, so that a busy machine slows both alike."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    name: str
    value: float
    unit: str
    at_least: float = 0
    at_most: float = float("inf")
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        verdict = "ok" if self.met else "MISSED"
        target = f"target >= {self.at_least:g}" if self.at_least else f"target <= {self.at_most:g}"
        if not self.at_least and self.at_most == float("inf"):
            verdict, target = "", "no target"
        figure = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"{verdict:6} {self.name}: {figure} {self.unit} ({target}) {self.detail}"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def speed_ratio(
    ours: Callable[[], float], peer: Callable[[], float], rounds: int
) -> tuple[float, str]:
    """Each side returns its seconds. Gives the median of the rounds' ratios, and the details."""
    pairs = [(ours(), peer()) for _ in range(rounds)]
    ratios = [theirs / mine for mine, theirs in pairs]
    mine, theirs = (statistics.median(side) for side in zip(*pairs, strict=True))
    spread = f"{rounds} rounds, {min(ratios):.4g} to {max(ratios):.4g}"
    return statistics.median(ratios), f"[{mine:.3g} s against {theirs:.3g} s; {spread}]"


def peak_allocation(work: Callable[[], object]) -> int:
    """The most bytes that Python and NumPy held at once for this work."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def fresh_process(code: str) -> tuple[float, float]:
    """A whole process's seconds and peak megabytes, imports included. Needs Linux."""
    # getrusage would also count what this process held when it forked.
    report = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, int(done.stdout.split()[-1]) * 1024 / 1e6


def medians(code: str, rounds: int = 3) -> tuple[float, float]:
    times, sizes = zip(*(fresh_process(code) for _ in range(rounds)), strict=True)
    return statistics.median(times), statistics.median(sizes)
