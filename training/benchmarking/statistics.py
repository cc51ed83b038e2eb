"""Statistics over seeds and settings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.scoring.simulation import Interval
from training.runs.run import CurvePoint
from twoq_env.model import Floats

_RESAMPLES = 10_000
_Z = 1.959964  # for 95%


def interquartile_mean(strata: list[Floats]) -> tuple[float, Interval | None]:
    """The mean of the middle half of all runs, and a 95% interval from resampling the seeds
    within each setting (Agarwal et al., 2021)."""
    from scipy import stats

    def statistic(*samples: Floats, axis: int = -1) -> Any:
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    if min(len(stratum) for stratum in strata) < 2:
        return float(statistic(*strata)), None
    rng = np.random.default_rng(0)
    result = stats.bootstrap(
        strata, statistic, n_resamples=_RESAMPLES, method="percentile", rng=rng
    )
    low, high = result.confidence_interval
    return float(statistic(*strata)), (float(low), float(high))


def probability_of_improvement(wins: list[Floats]) -> tuple[float, Interval]:
    """`wins` has a table for each setting: 1 where one algorithm's run beats the other's, and ½
    for a tie. The probability is their mean, with a 95% score interval (Newcombe, 2006).

    A bootstrap would call three wins out of three a certainty.
    """
    from scipy.optimize import brentq

    estimate = float(np.mean([table.mean() for table in wins]))
    m, n = np.array([table.shape for table in wins]).T
    half_a_win = 0.5 / ((m * n).min() * len(wins))  # the correction for continuity

    def excess(p: float) -> float:
        shared = ((m + n) / 2 - 1) * ((1 - p) / (2 - p) + p / (1 + p))
        variance = (p * (1 - p) * (1 + shared) / (m * n)).sum() / len(wins) ** 2
        return float(abs(estimate - p) - half_a_win - _Z * variance**0.5)

    low, high = (end if excess(end) <= 0 else brentq(excess, end, estimate) for end in (0.0, 1.0))
    return estimate, (float(low), float(high))


def steps_to_stay_under(curve: Sequence[CurvePoint], gap: float) -> int | None:
    """The first checkpoint from which all are under the gap, by the whole of any interval."""
    steps = None
    for point in reversed(curve):
        if max(point.gap_interval or [point.gap]) >= gap:
            break
        steps = point.steps
    return steps


def median_steps(steps: Sequence[int | None]) -> int | None:
    """The steps by which more than half of the runs were there. None stands for never."""
    reached = sorted(each for each in steps if each is not None)
    return reached[len(steps) // 2] if len(reached) > len(steps) // 2 else None
