"""The server's states, numbered, so that a batch of environments steps by looking them up.

Looking up a step or an observation is quicker than working it out. `Dynamics` and `View` fill in
the tables, so none of their rules is repeated here.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.dynamics import State
from twoq_env.types import Floats, Ints, Observations
from twoq_env.view import View

_MOST_BLANK_ENTRIES = 100_000  # 400 kB; a larger table of observations would not stay in cache

_Numbers = NDArray[np.signedinteger[Any]]  # one for each environment; a narrow type is quicker


class ServerStates:
    """Numbers each pair of a position and a count of busy periods. 0 is a free server at queue 0.

    Its methods take `servers`, which holds the number of each environment's pair.

    Attributes:
        action_masks: (states, queues), which actions have an effect.
    """

    def __init__(self, view: View) -> None:
        dynamics = view.model.dynamics
        self._view = view
        self._timed = dynamics.timed

        # Each queue has a run of states, in which the busy periods count up from 0.
        run_lengths = dynamics.setups + dynamics.services
        numbers = np.arange(run_lengths.sum())
        self._run_starts = run_lengths.cumsum() - run_lengths
        self._position = np.arange(len(run_lengths)).repeat(run_lengths)
        self._busy = numbers - self._run_starts[self._position]
        self._is_free = (self._busy == 0).astype(np.int64)
        self.action_masks = dynamics.action_masks(self._position, self._busy)

        # A *move* is a state and an action. A free state has one for each queue, a busy state one.
        states, actions = self.action_masks.nonzero()
        position, busy, served = dynamics.advance_server(
            self._position[states], self._busy[states], actions
        )
        self._first_move = states.searchsorted(numbers)
        self._next_by_move = self.number(position, busy)
        self._served_by_move = served.astype(np.int8)

        self._n_shown_phases = dynamics.n_phases if view.shows_phase else 1
        self._blanks = self._blank_observations()

    def number(self, position: Ints, busy: Ints) -> Ints:
        """Return the number of each pair."""
        return np.asarray(self._run_starts[position] + busy)

    def state(self, counts: Floats, servers: _Numbers, phases: Any) -> State:
        """Return the whole state, with each number turned back into its pair."""
        return State(counts, self._position.take(servers), self._busy.take(servers), phases)

    def step(self, servers: _Numbers, actions: Ints) -> tuple[_Numbers, _Numbers]:
        """Return the next `servers` and the queues served, as `Dynamics.advance_server` does."""
        if not self._timed:  # each queue has one state, so an action is its own result
            served = actions.astype(np.int8)
            return served, served
        moves = self._first_move.take(servers) + self._is_free.take(servers) * actions
        return self._next_by_move.take(moves), self._served_by_move.take(moves)

    def observe(self, counts: Floats, servers: _Numbers, phases: Any) -> Observations:
        """Return what `View.observe` does. `counts` has the shape (environments, queues)."""
        view = self._view
        if not self._timed:  # the server is not shown
            return view.observe(State(counts, phase=phases))
        if self._blanks is None:
            return view.observe(self.state(counts, servers, phases))
        rows = servers * self._n_shown_phases + phases if view.shows_phase else servers
        observations = self._blanks.take(rows, axis=0)
        view.write_counts(observations, counts)
        return observations

    def _blank_observations(self) -> Observations | None:
        """Return the observations with counts of 0, by state and then by phase, if few."""
        n_states = len(self._position)
        n_rows = n_states * self._n_shown_phases
        if not self._timed or n_rows * self._view.width > _MOST_BLANK_ENTRIES:
            return None
        servers, phases = np.divmod(np.arange(n_rows), self._n_shown_phases)
        counts = np.zeros((n_rows, self._view.model.n_queues))
        return self._view.observe(self.state(counts, servers, phases))
