"""Q-values at any state: read from solved tables, and extrapolated beyond them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from baselines.mdp.arrivals import TableArrivals
from baselines.mdp.layout import Columns, Layout
from baselines.mdp.truncated import TruncatedMDP
from baselines.numerics import annuity, distinct_rows
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.types import Flags, Floats

# How far the values are trusted, as a share of the way from a queue's mean length to its limit.
# The tests compare them with brute force out to there.
_REACH = 1 / 2
_SHORT_REACH = 1 / 3  # behind a capacity or a busy server, a queue feels its limit sooner
_LEAST_VISITS = 1e-9  # avoids 0 / 0 in the mean length of a queue that is always empty
_LEAST_SPARE_TIME = 1e-12  # in place of 1 − load, when the server is overloaded


class QValues(NamedTuple):
    """The Q-values of a batch of states. Each array is (states, actions).

    Attributes:
        estimates: The best guess, which can be too high or too low where it is extrapolated.
        lower_bounds: The true Q-value is no lower. Only these may rule an action out.
        solved: Whether the estimate needed no extrapolation.
    """

    estimates: Floats
    lower_bounds: Floats
    solved: Flags


@dataclass(frozen=True, eq=False)
class Values:
    """The costs to go W of a layout's post-decision states.

    Attributes:
        layout: The numbering of the states.
        table: (states,), W as one flat vector over all of the layout's tables.
        reach: By queue, the longest length at which W is trusted. Nearer to a limit it is too low,
            because customers are turned away there.
        tail: The probability that was dropped at each end of a Poisson law.
    """

    layout: Layout
    table: Floats
    reach: Floats
    tail: float

    @classmethod
    def of(cls, mdp: TruncatedMDP, table: Floats, visits: Floats) -> "Values":
        """The values of a policy on this grid, with a reach that suits its visits."""
        dynamics = mdp.model.dynamics
        share = _REACH if dynamics.empties and dynamics.immediate else _SHORT_REACH
        reach = []
        for queue, limit in enumerate(mdp.layout.limits):
            lengths = mdp.layout.lengths_of(queue)
            # The mean while the queue has customers, since some tables lack it.
            nonempty_visits = float(visits[lengths > 0].sum())
            mean = float(visits @ lengths) / max(nonempty_visits, _LEAST_VISITS)
            trusted = int(mean + share * (limit - mean))
            reach.append(min(max(1, trusted), limit))
        return cls(mdp.layout, table, np.array(reach, dtype=np.float64), mdp.tail)

    def q_values(self, state: State) -> QValues:
        """The Q-values of a batch of states.

        They are read at the lengths cut down to the reach. The cost of any further customers is
        then added.

        Args:
            state: The batch, with an array for every field.
        """
        near = np.minimum(state.counts, self.reach)
        q_values = self.on_grid(list(near.T), state.position, state.phase).T

        busy_rows = np.flatnonzero(state.busy)
        if len(busy_rows):  # a busy server ignores the action, so all its Q-values are the same
            servers = np.column_stack([state.position, state.busy])[busy_rows]
            distinct_servers, which = distinct_rows(servers)
            for index, (position, busy) in enumerate(distinct_servers.tolist()):
                rows = busy_rows[which == index]
                where = (state.phase[rows], *near[rows].T.astype(np.intp))
                q_values[rows] = self._while_busy(position, busy)[where][:, None]

        solved = np.ones(q_values.shape, dtype=np.bool_)
        far_rows = np.flatnonzero((near < state.counts).any(axis=1))
        if len(far_rows) == 0:
            return QValues(q_values, q_values, solved)
        far = state.rows(far_rows)
        lower_bounds = q_values.copy()
        for action in range(q_values.shape[1]):
            extra = self._beyond_reach(far, action)
            q_values[far_rows, action] += extra.estimates
            lower_bounds[far_rows, action] += extra.lower_bounds
            solved[far_rows, action] = extra.solved
        return QValues(q_values, lower_bounds, solved)

    def on_grid(self, lengths: Columns, position: Any, phase: Any) -> Floats:
        """A free server's Q-values, (actions, *states). Lengths stop at the limits."""
        q_values = []
        for action in range(len(lengths)):
            successors, action_cost = self.layout.after_action(lengths, position, phase, action)
            q_values.append(action_cost + self.table[successors])
        return np.array(np.broadcast_arrays(*q_values))

    def extended_to(self, layout: Layout) -> Floats:
        """A first guess at W on a larger grid: each table, continued in straight lines."""
        parts = []
        for old, new in zip(self.layout.tables, layout.tables, strict=True):
            part = self.table[old.states].reshape(old.shape)
            for axis, edge in enumerate(self.reach.astype(int), start=1):
                if new.shape[axis] > 1:
                    part = _continued(part, axis, edge, new.shape[axis])
            parts.append(part.ravel())
        root = self.table[-1:]
        return np.concatenate([*parts, root])

    def _while_busy(self, position: int, busy: int) -> Floats:
        """The cost to go by (phase, *lengths), when the server is busy for this many periods."""
        layout = self.layout
        service_time = int(layout.model.dynamics.services[position])
        phase, *lengths = np.indices(layout.full_shape, sparse=True)
        if busy >= service_time:  # the customers have yet to leave
            periods = busy - service_time
            after = self.table[layout.after_service(lengths, phase, position)]
        else:  # next comes a decision
            periods = busy
            after = self.on_grid(lengths, position, phase).min(axis=0)
        after = np.broadcast_to(after, layout.full_shape)
        if periods == 0:
            return after
        arrivals = TableArrivals(layout.model, periods, layout.limits, self.tail)
        return arrivals.costs(layout.full_shape) + arrivals.expect(after)

    def _beyond_reach(self, state: State, action: int) -> QValues:
        """What the customers beyond the reach add to one action's Q-value, by state.

        It is exact if this action's service is sure to take them all. The estimate prices those who
        stay as a fluid.

        For the lower bound, let a system without these customers copy the optimal actions of the
        one with them. Its queues are never longer, and it saves at least their wait until the first
        moment at which their queue could be served.
        """
        model = self.layout.model
        dynamics = model.dynamics
        near = np.minimum(state.counts, self.reach)
        excess = state.counts - near
        actions = np.full(len(near), action)
        queue, busy, _ = dynamics.advance_server(
            state.position, state.busy.astype(np.int64), actions
        )
        periods_until_free = busy + 1
        # Until that queue's customers leave. It is below 0 if they have left already.
        wait = periods_until_free - dynamics.services[queue]
        is_served = dynamics.is_served(queue) & (wait >= 0)[:, None]
        excess_after_service = dynamics.left(state.counts) - dynamics.left(near)
        staying = np.where(is_served, excess_after_service, excess)  # (states, queues)
        leaving = excess - staying
        leaving_cost = leaving @ model.unit_costs * annuity(model.gamma, np.maximum(wait, 0))
        # Those who stay are served after the customers within the reach.
        delay = periods_until_free + near @ clearing_times(model)
        staying_cost = _fluid_cost(model, staying, queue, delay)
        needs_setup = queue[:, None] != np.arange(model.n_queues)
        shortest_waits = periods_until_free[:, None] + needs_setup * dynamics.setups
        least_staying_cost = (staying * annuity(model.gamma, shortest_waits)) @ model.unit_costs
        # With a capacity, arrivals during a set-up can fill the service.
        is_exact = ~staying.any(axis=1) & (dynamics.empties | (wait == 0))
        return QValues(leaving_cost + staying_cost, leaving_cost + least_staying_cost, is_exact)


def clearing_times(model: QueueModel) -> Floats:
    """By queue, the periods that one more customer adds to a backlog, as others keep coming."""
    dynamics = model.dynamics
    return dynamics.services / (dynamics.capacity * max(1 - dynamics.load, _LEAST_SPARE_TIME))


def _continued(table: Floats, axis: int, edge: int, size: int) -> Floats:
    """The table with this size along the axis: as it is up to `edge`, and then a straight line."""
    table = np.moveaxis(table, axis, -1)
    middle = edge // 2
    slope = (table[..., [edge]] - table[..., [middle]]) / (edge - middle)
    lengths = np.arange(size)
    continued = table[..., np.minimum(lengths, edge)] + slope * np.maximum(lengths - edge, 0)
    return np.moveaxis(continued, -1, axis)


def _fluid_cost(model: QueueModel, backlog: Floats, position: Any, delay: Floats) -> Floats:
    """The waiting cost of a backlog that flows out as a fluid, one queue after another.

    The queue that clears the most cost a period goes first.

    Args:
        model: The system.
        backlog: (states, queues), the customers.
        position: (states,), where the server will be.
        delay: (states,), the periods until it can begin.
    """
    dynamics = model.dynamics
    flow_times = backlog * clearing_times(model)  # (states, queues), as are the arrays below
    turn_times = (dynamics.setups + dynamics.services) * (backlog > 0) + flow_times
    order = np.argsort(-backlog * model.unit_costs / np.maximum(turn_times, 1), axis=1)
    # For each queue, the total time of the turns that come before its own.
    turn_ends = np.take_along_axis(turn_times, order, axis=1).cumsum(axis=1)
    earlier_turns = np.zeros_like(turn_times)
    np.put_along_axis(earlier_turns, order[:, 1:], turn_ends[:, :-1], axis=1)
    # The first needs no set-up if the server will be there already.
    saved_setup = (order[:, 0] == position) * dynamics.setups[position]
    flow_begins = (delay - saved_setup)[:, None] + earlier_turns + dynamics.setups

    # One who leaves at time t costs h (1 − γ^t) / (1 − γ). Take the mean of γ^t over the flow.
    log_gamma = np.log(model.gamma)
    mean_discount = np.exp(log_gamma * flow_begins) * exprel(log_gamma * flow_times)
    return np.asarray(backlog * (1 - mean_discount) @ model.unit_costs / (1 - model.gamma))
