"""Exact scoring of policies that observe the queues' ages, and not their lengths.

Usually nothing that such a policy sees is random, so it simply follows a timetable. Chance has a
say only if the policy returns probabilities, or sees a random phase. Then the distribution of its
*situation* is followed: the ages, the server and the phase.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from baselines import accuracy
from baselines.accuracy import Effort, Evaluation
from baselines.numerics import distinct_rows
from baselines.policies.checked import CheckedPolicy
from baselines.policies.decisions import as_probabilities
from baselines.policies.timetable import Timetable, shortest_form
from baselines.timetables.backlog import backlogs
from baselines.timetables.cost import ROUNDING, timetable_cost
from twoq_env.dynamics import State
from twoq_env.model import QueueModel
from twoq_env.types import Floats, Ints, Observations

# Work is counted in entries visited, as `Effort.max_work` is.
_ASK_WORK = 50_000  # one question to a network
_BRANCH_WORK = 300  # one action of a random policy, in one situation
_FORECAST_SHARE = 0.25  # of the present branches, are taken to be there in each later period
# The shares of the tolerance that go to the periods after the last, and to unlikely branches.
_HORIZON_SHARE = 0.1
_PRUNING_SHARE = 0.5


class InducedTimetable(NamedTuple):
    """The timetable that a blind policy follows.

    If a queue starves, its age never comes back and `repeats` is False. The timetable then holds
    until the discount has made the rest negligible.
    """

    timetable: Timetable
    repeats: bool


def blind_cost(checked: CheckedPolicy, effort: Effort) -> Evaluation:
    """A blind policy's expected discounted cost from the model's start, with an error bound."""
    model = checked.view.model
    followed = induced_timetable(checked, effort)
    if followed is None:
        return _branching_cost(checked, effort)
    result = timetable_cost(model, followed.timetable, effort)
    if followed.repeats:
        return result
    unknown = accuracy.unserved_tail(model, _periods_followed(model, effort))
    return replace(result, error_bound=result.error_bound + unknown)


def induced_timetable(checked: CheckedPolicy, effort: Effort) -> InducedTimetable | None:
    """Run a blind policy until an observation comes round again. None if chance has a say."""
    view = checked.view
    model = view.model
    dynamics = model.dynamics
    if view.shows_phase and not dynamics.phases_are_certain:
        return None

    state = State(np.ones((1, model.n_queues)), phase=int(dynamics.first_phases[0]))
    observations: list[Observations] = []
    actions: list[int] = []
    step_at: dict[bytes, int] = {}
    cycle_start = None
    for _ in range(_periods_followed(model, effort)):
        if not state.busy:
            observation = view.observe(state)
            cycle_start = step_at.get(observation.tobytes())
            if cycle_start is not None:
                break
            effort.check_work(len(actions) * _ASK_WORK)
            chances = as_probabilities(checked.at(observation), model.n_queues)[0]
            if chances.max() < 1:
                return None
            step_at[observation.tobytes()] = len(actions)
            observations.append(observation)
            actions.append(int(chances.argmax()))

        position, busy, served = dynamics.advance_server(state.position, state.busy, actions[-1])
        phase = int(dynamics.transitions[state.phase].argmax())
        state = State(dynamics.next_ages(state.counts, served), position, busy, phase)

    checked.refuse_sampling(np.concatenate(observations))
    if cycle_start is None:
        return InducedTimetable(shortest_form(actions[:-1], actions[-1:]), repeats=False)
    return InducedTimetable(
        shortest_form(actions[:cycle_start], actions[cycle_start:]), repeats=True
    )


def _branching_cost(checked: CheckedPolicy, effort: Effort) -> Evaluation:
    """Follow the chance of each situation, and what the queues hold in it.

    A situation is a row: the ages, then the position, the busy periods and the phase. In each
    period it branches by action and then by the next phase, and equal situations merge.
    """
    model = checked.view.model
    n = model.n_queues
    periods = _periods_followed(model, effort)
    phase_moves = sparse.csr_array(model.dynamics.transitions)
    queues = backlogs(model, effort.tolerance)
    first_phases = model.dynamics.first_phases
    situations = np.array([[1] * n + [0, 0, phase] for phase in first_phases])
    mass = model.dynamics.initial[first_phases]

    cost = accuracy.unavoidable_cost(model)
    error = accuracy.unserved_tail(model, periods)
    error_a_period = _PRUNING_SHARE * effort.tolerance * cost / periods
    work = 0.0
    for period in range(periods):
        state = State(situations[:, :n], *situations[:, n:].T)
        observations = checked.view.observe(state)
        if period.bit_count() <= 1:  # in periods 0, 1, 2, 4, 8 and so on
            checked.refuse_sampling(observations)
        chances = as_probabilities(checked.at(observations), n)

        # Drop the branches that cannot cost enough to matter, and charge them to the error.
        at_stake = mass[:, None] * chances * accuracy.unserved_tail(model, period)
        kept = at_stake > error_a_period / chances.size
        error += at_stake[~kept].sum()
        parents, actions = kept.nonzero()
        if not len(parents):
            break

        # Refuse early if the work to come is sure to be too much.
        work += _ASK_WORK + _BRANCH_WORK * len(parents)
        to_come = _FORECAST_SHARE * _BRANCH_WORK * len(parents) * (periods - period)
        effort.check_work(work + to_come + sum(queue.work for queue in queues))

        # One branch for each action that is kept.
        to_branches = _matrix(chances[kept], np.arange(len(parents)), parents, len(mass))
        position, busy, served = model.dynamics.advance_server(
            state.position[parents], state.busy[parents], actions
        )
        position = position * model.dynamics.timed  # otherwise it is no part of the state
        ages = model.dynamics.next_ages(state.counts[parents], served)
        branches = np.column_stack([ages, position, busy])

        # One child for each branch and next phase.
        onward = phase_moves[state.phase[parents]].tocoo()
        situations, places = distinct_rows(np.column_stack([branches[onward.row], onward.col]))
        to_situations = _matrix(onward.data, places, onward.row, len(parents))

        mass = to_situations @ (to_branches @ mass)
        for queue in queues:
            queue.move(to_branches)
            queue.serve(served)
            cost += model.gamma**period * queue.cost()
            queue.move(to_situations)
            queue.arrive(phases=situations[:, -1])
            error += model.gamma**period * queue.take_error()
    return Evaluation(float(cost), float(error + ROUNDING * cost))


def _periods_followed(model: QueueModel, effort: Effort) -> int:
    return accuracy.horizon(model, _HORIZON_SHARE * effort.tolerance)


def _matrix(chances: Floats, new: Ints, old: Ints, n_old: int) -> sparse.csr_array:
    """The chances of going from each `old` to each `new`, as a matrix by (new, old)."""
    return sparse.csr_array((chances, (new, old)), shape=(new.max() + 1, n_old))
