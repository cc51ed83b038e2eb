"""Runs a policy through a batch of simulated episodes."""

from dataclasses import replace

import numpy as np

from baselines.policies.checked import CheckedPolicy, Policy
from baselines.policies.decisions import as_actions
from twoq_env.batch import EnvironmentBatch
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints
from twoq_env.view import View


class Episodes:
    """A batch of episodes from the model's start. Call `choose` and then `step`, once a period.

    The arrivals depend on `seed` and `count` alone, so they are the same for every policy.

    Args:
        view: What the policy takes the system to be, and what it sees.
        policy: The policy.
        count: The number of episodes.
        seed: For the arrivals, and for a policy's random actions.
        world: The system that it is really run on, if that has other rates than the view's.
    """

    def __init__(
        self,
        view: View,
        policy: Policy,
        count: int,
        seed: np.random.SeedSequence,
        world: QueueModel | None = None,
    ) -> None:
        self._checked = CheckedPolicy(policy, view)
        # A random policy has its own stream, so that it cannot disturb the arrivals.
        arrivals_seed, choices_seed = seed.spawn(2)
        self._choices = np.random.default_rng(choices_seed)
        self._environments = EnvironmentBatch(replace(view, model=world or view.model), count)
        self._environments.streams.use(np.random.default_rng(arrivals_seed))
        self._environments.reset()

    @property
    def state(self) -> State:
        """The true state of each episode. The next step changes its arrays."""
        return self._environments.state

    @property
    def costs(self) -> Floats:
        """Each episode's discounted cost so far."""
        return self._environments.discounted_costs

    def choose(self) -> Ints:
        """The policy's action in each episode."""
        observations = self._environments.observe()
        view = self._checked.view
        if view.shows_rates and self._environments.model is not view.model:
            # The policy is not told that its world has other rates.
            observations[:, view.phase_columns] = view.phase_as_shown(self.state.phase)
        decisions = self._checked.in_episode(observations)
        return as_actions(decisions, self._choices)

    def add_customers(self, episodes: Ints, queues: Ints, numbers: Floats) -> None:
        """Puts so many more customers in one queue of each of these episodes."""
        self.state.counts[episodes, queues] += numbers  # a view of the environments' own lengths

    def step(self, actions: Ints) -> None:
        """Runs one period of each episode."""
        self._environments.step(actions)

    def check_policy(self, more_to_come: bool) -> None:
        """After the last period, refuses a policy that lets episodes affect each other."""
        self._checked.check_episodes(more_to_come)
