"""What a policy is, and the one checked way to ask any of them.

All scoring goes through `CheckedPolicy`, which refuses answers that are malformed or that depend on
the rest of the batch. For exact scoring it also refuses a policy that remembers or samples.
"""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.agents.adapter import Adapter, adapted, takes_episode_start
from baselines.agents.networks import probe_observations
from baselines.agents.notes import WITH_A_STATE, say_once
from baselines.policies import batch_dependence, hidden_memory
from baselines.policies.action_table import ActionTable
from baselines.policies.batch_dependence import BatchDependenceError
from baselines.policies.decisions import Decisions, are_same, as_decisions, as_probabilities, joined
from baselines.policies.hidden_memory import HiddenMemoryError
from baselines.policies.timetable import Timetable, TimetableOnView
from twoq_env.errors import InputError
from twoq_env.types import Floats, Observations
from twoq_env.view import View

_BATCH_SIZE = 8192  # small enough that a network's layers stay in the cache
# So many states, asked so often, catch a policy that picks at random once in a thousand times.
_PROBE_STATES = 512
_PROBE_REPEATS = 6
# A memory may show only after many questions, as a timetable's clock does. These are small ones.
_SLOW_PROBE_STATES = 8
_SLOW_PROBE_REPEATS = 64
_BATCH_CHECKS = 2  # exact scoring first probes its whole grid, and then the most visited states
_WAS_GIVEN = "The policy was given a batch of observations"
_SHOWN_AGES = (
    "This policy reads queue lengths, and `blind=True` shows it the queues' ages in their place. "
    "If that is not meant, score it without."
)
_ASSUMED_FRESH = (
    "This policy keeps a memory that nothing resets, so the estimate assumes that it was never "
    f"used before. To be sure, {WITH_A_STATE}."
)


class NeedsSimulationError(InputError):
    """The policy has no exact score, but `simulate` can estimate one."""


class Predictor(Protocol):
    """Anything with a `predict` method.

    It is either Stable-Baselines3's, which returns `(actions, state)`, or one that takes only
    observations and returns only actions, as d3rlpy's does.
    """

    @property
    def predict(self) -> Callable[..., Any]:
        """The method, which gets a batch of observations."""


Policy = Predictor | Callable[[Observations], ArrayLike] | NDArray[Any]
"""An object with `predict`, a function from n observations to n actions or to probabilities, or
an array of actions that is indexed by the lengths."""


class CheckedPolicy:
    """Asks a policy about batches of observations, and checks each answer.

    It holds the memory of a policy that has one, from its making or a `reset` on.

    Exact scoring calls `at` and `refuse_sampling`. A simulation calls `in_episode` in each
    period, and `check_episodes` at the end.

    Args:
        policy: The policy. An agent is shown what it saw in training; see `baselines.agents`.
        view: What the observations hold.

    Raises:
        TypeError: If this is not a policy at all.
        InputError: If the policy was made for other observations.
    """

    def __init__(self, policy: Policy, view: View) -> None:
        if isinstance(policy, np.ndarray):
            policy = ActionTable(policy, view.model.n_queues)
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise TypeError(
                "a policy is an object with a predict method, such as solve(model).policy, "
                "a function of a batch of observations, or a NumPy array of actions; "
                f"got {policy!r}"
            )
        if isinstance(policy, Timetable):
            policy = TimetableOnView(policy, view)
        own_view = getattr(policy, "view", None)
        if isinstance(own_view, View):
            _check_columns(own_view, view)
            if view.blind and not own_view.blind:
                say_once(policy, _SHOWN_AGES)

        self.view = view
        self._policy = adapted(policy, view)
        self._n_queues = view.model.n_queues
        # This package's own rules treat each row by itself, so they skip the batch check.
        self._built_in = own_view is not None and type(policy).__module__.startswith("baselines.")
        self._can_be_reset = takes_episode_start(policy)
        self._uses = hidden_memory.count_use(policy)
        self._given = policy
        self._memory: object = None  # the state that `predict` last returned
        self._batch_size = 0  # of the episodes under way, if there are any
        self._batch_checks_left = _BATCH_CHECKS
        self._periods = 0
        self._history: list[tuple[Observations, Floats]] = []  # of a few of those periods

    def reset(self) -> None:
        """Make the next question the first of new episodes. So is one of another batch size."""
        self._memory = None
        self._batch_size = 0

    def on_member(self, phase: int) -> "CheckedPolicy":
        """Return the policy on one member of its family, which is then a model without phases."""
        view = replace(self.view, model=self.view.model.members[phase])
        shown = self.view.phase_as_shown(phase)

        def with_phase(observations: Observations) -> Decisions:
            columns = np.broadcast_to(shown, (len(observations), len(shown)))
            return self._ask_without_memory(np.hstack([observations, columns]))

        member = CheckedPolicy(with_phase, view)
        member._built_in = self._built_in
        return member

    def at(self, observations: Observations) -> Decisions:
        """Return the decisions at these states, for exact scoring.

        Raises:
            NeedsSimulationError: If the policy returns a memory.
        """
        try:
            batches = [
                self._ask_without_memory(observations[first : first + _BATCH_SIZE])
                for first in range(0, len(observations), _BATCH_SIZE)
            ]
        except InputError:
            raise
        except ValueError:
            if len(observations) == 1:  # BatchNorm fails on one row, in words that hide the cause
                self._refuse_if_batched(probe_observations(self.view))
            raise
        return joined(batches, self._n_queues)

    def refuse_sampling(self, observations: Observations) -> None:
        """Refuse a policy whose answers at these states do not depend on the state alone.

        Otherwise one draw of a random policy would be scored as if it were the whole policy.

        Raises:
            NeedsSimulationError: If it samples its actions, or keeps a memory.
            BatchDependenceError: If its answers depend on the rest of the batch.
        """
        probe = observations[np.linspace(0, len(observations) - 1, _PROBE_STATES).astype(int)]
        self._refuse_if_unsteady(probe, _PROBE_REPEATS)
        is_first_probe = self._batch_checks_left == _BATCH_CHECKS
        if is_first_probe and not self._built_in:
            few = probe[:: _PROBE_STATES // _SLOW_PROBE_STATES]
            self._refuse_if_unsteady(few, _SLOW_PROBE_REPEATS)
        if self._batch_checks_left:
            self._batch_checks_left -= 1
            self._refuse_if_batched(probe, min(len(observations), _BATCH_SIZE))

    def in_episode(self, observations: Observations) -> Decisions:
        """Return the next decision in each of a batch of episodes. The policy may keep a memory."""
        self._periods += 1
        if self._built_in or self._periods.bit_count() > 1:
            return self._ask(observations)
        # Periods 1, 2, 4, 8 and so on are kept for `check_episodes`.
        asked = observations.copy()
        decisions = self._ask_for_a_score(observations)
        self._history.append((asked, as_probabilities(decisions, self._n_queues).copy()))
        return decisions

    def check_episodes(self, more_to_come: bool) -> None:
        """Refuse the policy that played the episodes, if their costs are not its own.

        Call this after the last period. It asks further questions, which would otherwise change
        the episodes of a policy with a memory or a random generator of its own.

        Args:
            more_to_come: Whether the estimate will take in another batch of episodes.

        Raises:
            BatchDependenceError: If its answers depend on the rest of the batch.
            HiddenMemoryError: If it remembers other episodes, or would in those to come.
        """
        if not self._history:
            return
        self._refuse_batch_dependence()
        is_fresh = not more_to_come and self._uses.began_afresh(self._history)
        if not self._has_hidden_memory():
            return
        if not is_fresh:
            raise HiddenMemoryError
        say_once(self._given, _ASSUMED_FRESH)

    def _refuse_if_unsteady(self, probe: Observations, repeats: int) -> None:
        first = self._ask_without_memory(probe.copy())
        for repeat in range(repeats):
            if repeat == 1 and not self._built_in:
                self._ask_without_memory(probe[::-1].copy())  # gives a hidden memory another past
            if not are_same(self._ask_without_memory(probe.copy()), first):
                raise NeedsSimulationError(
                    "the policy gave two different answers for one state; return (n, queues) "
                    "probabilities in place of sampled actions, call eval() on a network with "
                    "dropout, or use a Timetable or simulate"
                )

    def _has_hidden_memory(self) -> bool:
        def afresh(observations: Observations) -> Floats:
            self.reset()
            return self._chances(observations)

        # After a reset, a policy that obeys it is in period 1, whatever it is shown.
        history = self._history[:1] if self._can_be_reset else self._history
        return hidden_memory.remembers(afresh, history)

    def _refuse_batch_dependence(self) -> None:
        batches = [observations for observations, _ in self._history]
        step = max(1, len(batches) * len(batches[-1]) // _PROBE_STATES)
        states = np.concatenate(batches)[::step]

        if self._repeats_history():
            try:
                self._refuse_if_batched(states, len(batches[-1]))
                return
            except BatchDependenceError:
                # A policy that draws afresh for each size of batch only seemed to be repeatable.
                if self._repeats_history():
                    raise
        states = self._varied(states)
        if batch_dependence.follows_other_rows(self._chances, batches[-1], states, self._n_queues):
            raise BatchDependenceError

    def _refuse_if_batched(self, states: Observations, batch_size: int = 0) -> None:
        """Run the batch check for a policy that answers the same batch in the same way."""
        if self._built_in:
            return
        if batch_dependence.differs_between_batches(
            self._chances, self._varied(states), batch_size
        ):
            raise BatchDependenceError

    def _varied(self, states: Observations) -> Observations:
        """Add probe states for a blind policy, which may meet only a few that all look alike."""
        if not self.view.blind:
            return states
        return np.concatenate([states, probe_observations(self.view)])

    def _repeats_history(self) -> bool:
        """Return whether the policy still answers the kept periods as it did at the time."""
        if self._memory is not None:
            return False
        for observations, chances in self._history:
            again = batch_dependence.answers_or_none(self._chances, observations)
            if again is None or not are_same(again, chances):
                return False
        return True

    def _chances(self, observations: Observations) -> Floats:
        return as_probabilities(self._ask(observations), self._n_queues)

    def _ask_for_a_score(self, observations: Observations) -> Decisions:
        """Ask, and say so if the policy fails only because the batch has another size."""
        earlier = self._uses.last_batch
        try:
            return self._ask(observations)
        except InputError:
            raise
        except Exception as error:
            if earlier is not None and self._fails_on_resizing(earlier, len(observations)):
                raise HiddenMemoryError(
                    f"this policy fails when its batch goes from {len(earlier):,} observations to "
                    f"{len(observations):,} ({error!r}); if it keeps a memory, "
                    f"{WITH_A_STATE}"
                ) from error
            raise

    def _ask_without_memory(self, observations: Observations) -> Decisions:
        decisions = self._ask_for_a_score(observations)
        if self._memory is not None:
            self.reset()
            is_stacked = isinstance(self._policy, Adapter) and self._policy.stacks_frames
            memory = "a memory, in its stack of frames" if is_stacked else "a memory"
            raise NeedsSimulationError(
                f"this policy keeps {memory}, and exact scoring needs a stationary one or a "
                "Timetable; use simulate"
            )
        return decisions

    def _fails_on_resizing(self, answered: Observations, size: int) -> bool:
        """Return whether states that it has answered make it fail, as the batch's size changes."""
        if size in (1, len(answered)):  # many a policy without a memory fails on a single row
            return False
        resized = np.resize(answered, (size, answered.shape[1]))
        return any(
            batch_dependence.answers_or_none(self._chances, batch) is None
            for batch in (resized, answered)
        )

    def _ask(self, observations: Observations) -> Decisions:
        n = len(observations)
        begins = n != self._batch_size
        try:
            if hasattr(self._policy, "predict"):
                answer = self._predict(observations, begins)
            else:
                answer = self._policy(observations)
        except Exception as error:
            if not (self._built_in or isinstance(error, InputError)):
                _note_the_batch(error, observations, self.view)
            raise
        self._batch_size = n
        self._uses.last_batch = observations
        return as_decisions(answer, n, self._n_queues)

    def _predict(self, observations: Observations, begins: bool) -> Any:
        """Call `predict` as Stable-Baselines3's `evaluate_policy` does, and keep its state."""
        answer = self._policy.predict(
            observations,
            state=None if begins else self._memory,
            episode_start=np.full(len(observations), begins),
            deterministic=True,
        )
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._memory = answer
        return answer


def clipped(policy: Policy, view: View) -> Policy:
    """Return the policy, shown no longer a queue than the view's `max_length`."""
    if isinstance(policy, Timetable):
        return policy
    if isinstance(policy, np.ndarray):  # a slice still follows a table that changes in place
        longest = view.max_length and view.max_length + 1
        return policy[(slice(longest),) * min(policy.ndim, view.model.n_queues)]
    inner = adapted(policy, view)
    highest = view.space.high
    if not hasattr(inner, "predict"):
        return lambda observations: inner(np.minimum(observations, highest))

    def predict(observations: Observations, **keywords: Any) -> Any:
        return inner.predict(np.minimum(observations, highest), **keywords)

    return SimpleNamespace(predict=predict)


def _note_the_batch(error: Exception, observations: Observations, view: View) -> None:
    """Tell whoever wrote a policy for one observation what it was really given."""
    if not any(note.startswith(_WAS_GIVEN) for note in getattr(error, "__notes__", [])):
        error.add_note(
            f"{_WAS_GIVEN} of shape {observations.shape}, and must return an action for each row. "
            f"A row holds {view.describe()}, as floats. So batch[:, 0] is queue 0 in every row, "
            "and a function f of one observation becomes: lambda batch: [f(row) for row in batch]"
        )


def _check_columns(own: View, view: View) -> None:
    """Refuse a rule whose observations have the right width, but mean something else."""
    if own.width == view.width and own.extra_column_counts != view.extra_column_counts:
        raise InputError(
            f"this rule reads {own.describe()}, but the model shows {view.describe()}; build "
            "it from this model"
        )
