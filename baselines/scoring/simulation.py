"""Estimates by simulation, for systems too large to score exactly and as a cross-check."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from baselines.accuracy import horizon
from baselines.policies.asking import Asker, Policy, as_actions
from baselines.policies.timetable import Timetable, check_fits
from twoq_env import QueueVectorEnv
from twoq_env.model import Floats, QueueModel, checked_model, whole_number
from twoq_env.view import View

Interval = tuple[float, float]

_LANES = 4096
_OVERHEAD_LANES = 1000  # what the calls of one step cost, counted as lanes
_MAX_STEPS = 1e10
_CUT_OFF = 1e-6  # the most, relative to the cost, that ending the episodes can leave out


@dataclass(frozen=True)
class Estimate:
    """A mean discounted cost, its 95% interval, and the cost of each episode."""

    cost: float
    interval: Interval
    samples: Floats = field(repr=False, compare=False)


def simulate(
    model: QueueModel, policy: Policy, episodes: int = 10_000, seed: int = 0, blind: bool = False
) -> Estimate:
    """Estimates what `evaluate` computes, through the vector environment.

    The same seed and number of episodes give every policy the same arrivals, so their
    `samples` can be compared in pairs.
    """
    episodes = whole_number("episodes", episodes, least=2)
    periods = horizon(checked_model(model), _CUT_OFF)
    if periods * (episodes + _OVERHEAD_LANES) > _MAX_STEPS:
        raise ValueError(
            f"at gamma {model.gamma} an episode needs {periods:,} periods, and {episodes:,} of "
            f"them pass the limit of {_MAX_STEPS:.0e} steps; lower gamma, or the episodes"
        )
    if isinstance(policy, Timetable):
        check_fits(policy, model)
    firsts = range(0, episodes, _LANES)
    streams = np.random.SeedSequence(whole_number("seed", seed, least=0)).spawn(len(firsts))
    samples = np.concatenate(
        [
            _episode_costs(model, policy, blind, min(_LANES, episodes - first), stream)
            for first, stream in zip(firsts, streams, strict=True)
        ]
    )
    return Estimate(float(samples.mean()), mean_interval(samples), samples)


def mean_interval(samples: Floats) -> Interval:
    """Student's 95% interval for the mean."""
    half = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / len(samples) ** 0.5
    return float(samples.mean() - half), float(samples.mean() + half)


def paired_gap(estimate: Estimate, reference: Estimate) -> tuple[float, Interval]:
    """`cost / reference − 1` on common random numbers, with its interval by the delta method."""
    ratio = estimate.cost / reference.cost
    low, high = mean_interval((estimate.samples - ratio * reference.samples) / reference.cost)
    return ratio - 1, (ratio - 1 + low, ratio - 1 + high)


def _episode_costs(
    model: QueueModel, policy: Policy, blind: bool, lanes: int, stream: np.random.SeedSequence
) -> Floats:
    asker = Asker(policy, View(model, blind))
    envs = QueueVectorEnv(model, lanes, blind=blind, max_episode_steps=-1)
    # A random policy has its own stream, so that it cannot disturb the arrivals.
    envs.np_random, choices = (np.random.default_rng(child) for child in stream.spawn(2))
    observations, info = envs.reset()
    for _ in range(horizon(model, _CUT_OFF)):
        observations, _, _, _, info = envs.step(as_actions(asker.in_episode(observations), choices))
    return np.asarray(info["discounted_cost"])
