"""A policy's visits and values in the periods when the server is busy.

The chain leaps over those periods, from one post-decision state to the next. Here they are filled
in one period at a time, on full tables of shape (phases, *lengths): the visits forwards from where
a set-up or service begins, and the values backwards from where it ends.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from baselines.accuracy import Effort, poisson_window
from baselines.mdp.arrivals import TableArrivals
from baselines.mdp.layout import Layout, StateTable
from baselines.mdp.truncated import TruncatedMDP
from baselines.mdp.values import Values
from baselines.policies.checked import CheckedPolicy
from baselines.policies.decisions import as_probabilities
from twoq_env.dynamics import State
from twoq_env.types import Floats
from twoq_env.view import View

_LEFT_OUT = 1e-9  # roughly, the visits of the states that are left out of each set-up and service
_PERIOD_WORK = 20  # entries visited for each entry of a full table, queue and busy period


class BusyStates(NamedTuple):
    """The observations with one position and one count of busy periods.

    Attributes:
        state: Those states, as a batch. A hidden phase is summed out, and given as 0.
        visits: (states,), the policy's discounted visits.
        values: (states,), its costs to go.
    """

    state: State
    visits: Floats
    values: Floats


def check_busy_size(layout: Layout, effort: Effort) -> None:
    """Raises `TooLargeError` if the busy periods of this grid are too many to fill in."""
    dynamics = layout.model.dynamics
    if not dynamics.immediate:
        entries = layout.model.n_queues * math.prod(layout.full_shape)
        effort.check_entries(entries)
        periods = int(dynamics.setups.sum() + (dynamics.services - 1).sum())
        cause = f"each of {periods:,} busy periods has states of its own"
        effort.check_work(_PERIOD_WORK * entries * periods, cause)


def busy_states(
    checked: CheckedPolicy,
    mdp: TruncatedMDP,
    visits: Floats,
    values: Values,
    free: State,
    choices: Floats,
) -> Iterator[BusyStates]:
    """All the busy states that a policy reaches.

    Args:
        checked: The policy.
        mdp: The grid.
        visits: The policy's μ, by post-decision state.
        values: Its W.
        free: A batch of the states in which it decides.
        choices: (those states, actions), the visits in which it takes each action.
    """
    for queue, service in enumerate(mdp.layout.services):
        if queue in mdp.layout.setups:
            switches = choices[:, queue] * (free.position != queue)
            yield from _in_setup(mdp, queue, values, free, switches)
        if service.periods > 1:
            yield from _in_service(checked, mdp, queue, visits, values)


def _in_setup(
    mdp: TruncatedMDP, queue: int, values: Values, free: State, switches: Floats
) -> Iterator[BusyStates]:
    """The states of a set-up, which begins at a `free` state and ends in a service.

    `switches` holds, for each free state, the visits in which the server moves to this queue.
    """
    layout = mdp.layout
    setup = layout.setups[queue]
    longest = int(free.counts[switches > 0, queue].max(initial=0))
    shape = _full_shape(mdp, setup, longest)
    first_visits = np.zeros(shape)
    free_lengths = np.minimum(free.counts, np.array(shape[1:]) - 1).astype(np.intp)
    np.add.at(first_visits, (free.phase, *free_lengths.T), switches)

    phase, *lengths = np.indices(shape, sparse=True)
    last_values = np.broadcast_to(values.table[layout.after_service(lengths, phase, queue)], shape)
    service_time = layout.services[queue].periods
    busy = range(setup.periods + service_time - 1, service_time - 1, -1)
    return _count_down(mdp, queue, busy, first_visits, last_values, ends_in_decision=False)


def _in_service(
    checked: CheckedPolicy, mdp: TruncatedMDP, queue: int, visits: Floats, values: Values
) -> Iterator[BusyStates]:
    """A service begins at its table, and ends in a decision."""
    service = mdp.layout.services[queue]
    refill = mdp.arrivals(service.periods).queues[queue].window
    shape = _full_shape(mdp, service, longest=refill.highest)
    first_visits = np.zeros(shape)
    own_entries = tuple(slice(size) for size in service.shape)  # a queue that it lacks is empty
    first_visits[own_entries] = visits[service.states].reshape(service.shape)

    # A rare busy state leads to decisions that the chain left out, so the policy is asked afresh.
    phase, *lengths = np.indices(shape).reshape(len(shape), -1)
    decisions = checked.at(checked.view.observe(State(np.array(lengths).T, queue, 0, phase)))
    chances = as_probabilities(decisions, mdp.model.n_queues)
    when_free = (chances.T * values.on_grid(lengths, queue, phase)).sum(axis=0).reshape(shape)
    busy = range(service.periods - 1, 0, -1)
    return _count_down(mdp, queue, busy, first_visits, when_free, ends_in_decision=True)


def _full_shape(mdp: TruncatedMDP, table: StateTable, longest: int) -> tuple[int, ...]:
    """The grid's full shape, with more room for any queue that this table lacks.

    The chain does not follow that queue through these periods, so its limit may be too low for
    `longest` customers and the periods' arrivals.
    """
    shape = list(mdp.layout.full_shape)
    if table.lacks is not None:
        peak_arrivals = table.periods * mdp.model.dynamics.rates[:, table.lacks].max()
        needed = longest + poisson_window(peak_arrivals, mdp.tail).highest
        shape[1 + table.lacks] = max(shape[1 + table.lacks], needed + 1)
    mdp.effort.check_entries(mdp.model.n_queues * math.prod(shape))
    return tuple(shape)


def _count_down(
    mdp: TruncatedMDP,
    queue: int,
    busy: range,
    visits: Floats,
    values: Floats,
    ends_in_decision: bool,
) -> Iterator[BusyStates]:
    """The states of one set-up or service.

    Args:
        mdp: The grid.
        queue: Where the server is.
        busy: The counts of busy periods that it goes through, in order.
        visits: A full table, one period before the first of those.
        values: A full table, one period after the last of those if `ends_in_decision`, and
            otherwise in the last.
        ends_in_decision: Whether it is a service, after which the server is free.
    """
    limits = [size - 1 for size in visits.shape[1:]]
    one_period = TableArrivals(mdp.model, 1, limits, mdp.tail)
    # A hidden phase is summed out. A shown one is part of the observation, and that sum has 1 term.
    shown_shape = (1, *visits.shape[1:]) if View(mdp.model).hides_phase else visits.shape
    by_hidden_phase = (-1, math.prod(shown_shape))
    # Nearly all that is left out lies in a thin shell around the rest, of about √size states.
    least_visits = _LEFT_OUT / (len(busy) * visits.size**0.5)

    reached = []
    for count in busy:
        visits = one_period.advance(visits)
        flat_visits = visits.reshape(by_hidden_phase)
        places = np.flatnonzero(flat_visits.sum(axis=0) > least_visits)
        mdp.effort.check_entries(2 * mdp.model.n_queues * len(busy) * len(places))
        reached.append((count, places, flat_visits[:, places]))

    costs = one_period.costs(values.shape)
    for count, places, place_visits in reversed(reached):
        if ends_in_decision or count != busy[-1]:
            values = costs + one_period.expect(values)
        total_visits = place_visits.sum(axis=0)
        total_values = (place_visits * values.reshape(by_hidden_phase)[:, places]).sum(axis=0)
        phase, *lengths = np.unravel_index(places, shown_shape)
        state = State(np.array(lengths).T, queue, count, phase)
        yield BusyStates(state, total_visits, total_values / total_visits)
