"""The optimal policy as tables of thresholds, with the states that they leave out.

People act on these tables. So within its stated range a table gives the optimal action in every
state, and `left_out` names all that is beyond.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from baselines.mdp.optimum import OptimalOnFamily, OptimalPolicy
from baselines.policies.timetable import runs
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.phrases import listed
from twoq_env.scales import length_ranges
from twoq_env.types import Ints

Stretch = tuple[int, int, int, int]
"""A part of a row in which one queue is served: (x, first y, last y, queue)."""

_MAX_ROWS = 10_000
_MAX_SCANNED = 2_000_000  # states of all tables together, which take about a second
_FURTHER = 3  # times the usual lengths, is how far a threshold is looked for
_REFILL_DEVIATIONS = 5  # a Poisson number passes its mean by this many about once in a million


@dataclass(frozen=True)
class SwitchingRule:
    """A free server's optimal choice between two queues, while any further queues are empty.

    Attributes:
        slow: The queue whose length picks the row. If the server has a position, it is here.
        fast: The queue whose length is held against the row's threshold.
        thresholds: Rows (x, y): when `slow` holds x, serve it if `fast` holds fewer than y, and
            otherwise serve `fast`. A y of None means to serve `slow` at every length covered.
            A length x that has no row is not covered.
        phase: The phase in which this holds. None if the model has no phases.
        whole: Whether there are no exceptions.
        fast_up_to: The longest `fast` that is covered. None if there is no limit.
        exceptions: Entries (x, first y, last y, queue), where that queue is served instead.
    """

    slow: int
    fast: int
    thresholds: list[tuple[int, int | None]]
    phase: int | None
    whole: bool
    fast_up_to: int | None
    exceptions: list[Stretch]


def switching_rules(policy: OptimalPolicy) -> list[SwitchingRule]:
    """The policy's tables, by phase and then by the server's position.

    More than two queues have tables only if the server has a position.
    """
    if isinstance(policy, OptimalOnFamily):
        return [
            replace(rule, phase=phase)
            for phase in policy.view.sample_phases()
            for rule in switching_rules(policy.members[phase].policy)
        ]
    model = policy.view.model
    if model.dynamics.timed:
        pairs = list(permutations(range(model.n_queues), 2))
    elif model.n_queues == 2:
        slow = int(model.cost_rates.argmin())
        pairs = [(slow, 1 - slow)]
    else:
        return []

    phases = policy.view.sample_phases()
    longest = _longest_covered(policy)
    most_scanned = _MAX_SCANNED // (len(phases) * len(pairs))
    return [
        _Slice(policy, phase, slow, fast).rule(longest, most_scanned)
        for phase in phases
        for slow, fast in pairs
    ]


def left_out(model: QueueModel, rules: list[SwitchingRule]) -> list[str]:
    """Each kind of state that a free server can meet, and that these tables do not cover."""
    if not rules:
        return ["every state"]
    kinds = ["lengths beyond those given"]
    if model.n_queues > 2:
        kinds = [
            "other lengths than those given",
            "states in which customers wait at two or more queues besides the server's",
        ]
    phases = sorted({rule.phase for rule in rules if rule.phase is not None})
    if 0 < len(phases) < model.dynamics.n_phases:
        kinds.append(
            f"all {'members' if model.members else 'phases'} but {listed(map(str, phases))}"
        )
    return kinds


def _longest_covered(policy: OptimalPolicy) -> Ints:
    """By queue, the longest length to cover: all that are solved, and more if that is quick."""
    model = policy.view.model
    solved = policy.values.reach.astype(np.int64)
    if model.n_queues > 2:
        return solved
    wanted = np.maximum(solved, model.start or 0)
    if model.dynamics.empties:
        wanted = np.maximum(wanted, length_ranges(model))
    return wanted if _solves_up_to(policy, wanted) else solved


def _solves_up_to(policy: OptimalPolicy, lengths: Ints) -> bool:
    """Make the policy solve again as far as these lengths, and say whether it could."""
    zero = np.zeros(1, dtype=np.int64)
    corner = State(lengths[None].astype(np.float64), zero, zero, zero)
    return bool(policy.look_up(corner, True)[1].all())


@dataclass(frozen=True)
class _Slice:
    """The states of one table: a free server at `slow`, in one phase, with other queues empty."""

    policy: OptimalPolicy
    phase: int
    slow: int
    fast: int

    def rule(self, longest: Ints, most_scanned: int) -> SwitchingRule:
        """The table, for lengths up to `longest` by queue."""
        model = self.policy.view.model
        rows = self._rows(int(longest[self.slow]))
        top = int(longest[self.fast])
        exceptions: list[Stretch] = []
        if model.dynamics.empties and model.n_queues == 2:
            thresholds = self._by_bisection(rows, top)
            if (thresholds > top).any() and _solves_up_to(self.policy, _FURTHER * longest):
                top *= _FURTHER
                thresholds = self._by_bisection(rows, top)
            unlimited = bool((thresholds <= top).all())
        else:
            rows = rows[: max(1, most_scanned // (top + 1))]
            thresholds, exceptions = self._by_scanning(rows, top)
            unlimited = False

        pairs = zip(rows.tolist(), thresholds.tolist(), strict=True)
        return SwitchingRule(
            self.slow,
            self.fast,
            thresholds=[(x, y if y <= top else None) for x, y in pairs],
            phase=None if model.phases is None else self.phase,
            whole=not exceptions,
            fast_up_to=None if unlimited else top,
            exceptions=exceptions,
        )

    def _rows(self, longest: int) -> Ints:
        """The lengths of `slow` that get a row."""
        model = self.policy.view.model
        dynamics = model.dynamics
        # What arrives during a service, which is all that a free server's own queue can hold
        # unless there is a capacity or a fixed start.
        refills = dynamics.rates[:, self.slow] * dynamics.services[self.slow]
        if model.n_queues > 2:
            return np.array([min(round(refills[self.phase]), longest)])
        if dynamics.timed and dynamics.empties:
            most = refills.max() + _REFILL_DEVIATIONS * np.sqrt(refills.max()) + 1
            if model.start is not None and self.slow == 0:
                most = max(most, model.start[0])
            longest = min(longest, int(most))
        return np.arange(min(longest + 1, _MAX_ROWS))

    def _by_bisection(self, rows: Ints, top: int) -> Ints:
        """For each row, the first length at which `fast` is served, or `top` + 1 if none is.

        Where a service takes everyone, one more customer at `fast` waits least if the server goes
        there now. So if that is optimal at some length, it is at every longer one.
        """
        low = np.zeros_like(rows)
        high = np.full_like(rows, top + 1)
        while (low < high).any():
            middle = np.minimum((low + high) // 2, top)
            serves_fast = self._actions(rows, middle) == self.fast
            high = np.where(serves_fast, middle, high)
            low = np.where(serves_fast, low, middle + 1)
        return high

    def _by_scanning(self, rows: Ints, top: int) -> tuple[Ints, list[Stretch]]:
        """As `_by_bisection`, but by asking about every state, which also finds the exceptions."""
        lengths = np.arange(top + 1)
        thresholds = []
        exceptions = []
        for x in rows.tolist():
            actions = self._actions(np.full_like(lengths, x), lengths)
            threshold = int(np.append(actions == self.fast, True).argmax())
            thresholds.append(threshold)

            first = 0
            for queue, count in runs(actions.tolist()):
                if queue != (self.slow if first < threshold else self.fast):
                    exceptions.append((x, first, first + count - 1, queue))
                first += count
        return np.array(thresholds), exceptions

    def _actions(self, slow_lengths: Ints, fast_lengths: Ints) -> Ints:
        view = self.policy.view
        counts = np.zeros((len(slow_lengths), view.model.n_queues))
        counts[:, self.slow] = slow_lengths
        counts[:, self.fast] = fast_lengths
        return self.policy.predict(view.observe(State(counts, self.slow, 0, self.phase)))[0]
