import numpy as np
import pytest

from twoq_env.logs import ArrivalLog


@pytest.fixture
def log_from():
    """From counts by (period, queue). Arrivals lie on the boundary, or anywhere given an `rng`."""

    def build(counts, rng=None, period=1, clock=None):
        period_ns, times = period * 10**9, []
        for column in np.transpose(counts):
            starts = np.arange(len(column)).repeat(column) * period_ns
            times.append(
                np.sort(starts + (rng.integers(period_ns, size=len(starts)) if rng else 0))
            )
        names = tuple("abcdefgh"[: len(times)])
        return ArrivalLog(names, tuple(times), period_ns, len(counts), start_clock_ns=clock)

    return build
