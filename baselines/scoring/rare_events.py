"""Finds what a model's rare events can add to an episode's cost, though no episode met them.

Samples cannot show what they missed, but the model says what can happen. So such events are made to
happen, in extra episodes that measure their cost and never enter the mean. There are two kinds.

- A phase that begins, or a queue that gets a customer, too seldom for Student's interval.
- A *surge*: as many arrivals in one period as all the episodes together see about once. It takes a
  policy to states that it seldom meets, where it may go wrong for good.
"""

import math
from dataclasses import replace

import numpy as np

from baselines.accuracy import poisson_window
from baselines.policies.checked import Policy
from baselines.policies.timetable import Timetable
from baselines.scoring.episodes import Episodes
from baselines.scoring.intervals import COCHRAN_FACTOR
from twoq_env.checks import MAX_RATE
from twoq_env.model import QueueModel
from twoq_env.types import Flags, Floats
from twoq_env.view import View

_SURGE_WATCH = 3  # times 1 / (1 − γ) periods; all later ones weigh only e⁻³, or 5%


def rare_excess(
    view: View,
    policy: Policy,
    costs: Floats,
    count: int,
    periods: int,
    seed: np.random.SeedSequence,
) -> float:
    """How much more than the usual an episode with a rare event costs, or 0 if there is none.

    Args:
        view: What the policy sees.
        policy: The policy.
        costs: The cost of each episode that was simulated.
        count: How many extra episodes to run: a size of batch that the policy has been given.
        periods: The length of an episode.
        seed: For the extra episodes.
    """
    model = view.model
    entries, arrivals = (_discounted_counts(model, rates) for rates in _event_rates(model))
    initial = model.dynamics.initial
    entries += np.where(initial < initial.max(), initial, 0)  # an episode may begin in a rare phase
    rare_phases = _are_rare(entries, len(costs)) & (not model.dynamics.phases_are_certain)
    rare_queues = _are_rare(arrivals, len(costs))
    if not (rare_phases.any() or rare_queues.any()):
        return 0.0

    world = _stressed(model, rare_phases, rare_queues)
    episodes = Episodes(view, policy, count, seed, world)
    for _ in range(periods):
        episodes.step(episodes.choose())
    size = _typical_size(episodes.costs - costs.mean())
    # If not even one event is expected in all the episodes, the mean lacks only that share of one.
    expected = len(costs) * (entries[0, rare_phases].sum() + arrivals[0, rare_queues].sum())
    return size * min(1.0, float(expected))


def surge_excess(view: View, policy: Policy, count: int, episodes: int, seed: int) -> float:
    """How much one surge adds to an episode's cost, or 0 if the policy cannot see it.

    Args:
        view: What the policy sees.
        policy: The policy.
        count: How many extra episodes to run, each with and without a surge.
        episodes: How many were simulated, which says how large a surge they could have missed.
        seed: For the extra episodes.
    """
    if view.blind or isinstance(policy, Timetable):
        return 0.0
    model = view.model
    rates = model.dynamics.rates
    chance = (1 - model.gamma) / episodes
    highest = [[poisson_window(rate, chance).highest for rate in in_phase] for in_phase in rates]
    extra_arrivals = np.maximum(np.ceil(highest - rates), 0)  # (phases, queues)

    # Each episode gets one surge, at a random queue, while the discount is still high.
    span = math.ceil(1 / (1 - model.gamma))
    rng = np.random.default_rng(seed)
    surge_periods = rng.integers(span, size=count)
    surge_queues = rng.integers(model.n_queues, size=count)

    def costs_with(extra: Floats) -> Floats:
        batch = Episodes(view, policy, count, np.random.SeedSequence(seed))
        for period in range(_SURGE_WATCH * span):
            hit = np.flatnonzero(surge_periods == period)
            phases = np.broadcast_to(batch.state.phase, count)[hit]
            batch.add_customers(hit, surge_queues[hit], extra[phases, surge_queues[hit]])
            batch.step(batch.choose())
        return batch.costs

    return _typical_size(costs_with(extra_arrivals) - costs_with(np.zeros_like(rates)))


def _typical_size(excess: Floats) -> float:
    """Σ x² / Σ x, over the episodes whose excess x is positive.

    A sum of rare events of mixed sizes has the mean and variance of one whose events all have this
    size.
    """
    positive = excess[excess > 0]
    return float(positive @ positive / positive.sum()) if len(positive) else 0.0


def _event_rates(model: QueueModel) -> tuple[Floats, Floats]:
    """By phase: the chance of entering each other phase next, and each queue's next arrivals."""
    transitions = model.dynamics.transitions
    return transitions - np.diag(transitions.diagonal()), transitions @ model.dynamics.rates


def _discounted_counts(model: QueueModel, rates: Floats) -> Floats:
    """(3, events): the expected sums of γ^t, γ^2t and γ^3t over one episode's events.

    If the events come as a Poisson stream, these are the mean, the variance and the third central
    moment of their discounted count (Campbell's theorem). `rates` is (phases, events).
    """
    transitions = model.dynamics.transitions
    identity = np.eye(len(transitions))
    systems = (identity - model.gamma**power * transitions for power in (1, 2, 3))
    return np.array(
        [np.linalg.solve(system.T, model.dynamics.initial) @ rates for system in systems]
    )


def _are_rare(counts: Floats, episodes: int) -> Flags:
    """Which events can happen, but less than once an episode, and fail Cochran's rule."""
    mean, variance, third_moment = counts
    too_skewed = episodes * variance**3 <= COCHRAN_FACTOR * third_moment**2
    return np.asarray((mean > 0) & (mean < 1) & too_skewed)


def _stressed(model: QueueModel, rare_phases: Flags, rare_queues: Flags) -> QueueModel:
    """The model with one more rare phase and rare customer in each 1 / (1 − γ) periods."""
    chance = 1 - model.gamma
    transitions = model.dynamics.transitions
    if rare_phases.any():
        transitions = (1 - chance) * transitions + chance * rare_phases / rare_phases.sum()
    rates = model.dynamics.rates + chance * rare_queues / max(1, rare_queues.sum())
    rates = np.minimum(rates, MAX_RATE)
    if model.phases is None:
        return replace(model, rates=tuple(rates[0]))
    phases = replace(model.phases, factors=rates.tolist(), transitions=transitions.tolist())
    return replace(model, rates=(1.0,) * model.n_queues, phases=phases)
