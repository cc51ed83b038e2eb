"""The rows of an explanation: from the solver's states to one row for each observation."""

from functools import partial
from typing import NamedTuple

import numpy as np

from baselines.mdp.busy_periods import BusyStates
from baselines.mdp.values import Values
from baselines.numerics import distinct_rows
from baselines.policies.decisions import as_probabilities
from twoq_env.dynamics import State
from twoq_env.types import Floats, Ints, Observations
from twoq_env.view import View


class Rows(NamedTuple):
    """Some rows of an `Explanation`, in the order of its fields, with regrets for best actions."""

    states: Observations
    visits: Floats
    values: Floats
    q_values: Floats
    losses: Floats
    actions: Ints
    regrets: Floats  # (n, queues), each action's optimal Q-value over the least


class DecisionStates(NamedTuple):
    """The n decision states that get a row, before those that look alike are merged."""

    state: State
    visits: Floats
    chances: Floats  # (n, queues), of the policy's actions
    q_values: Floats  # (n, queues), the policy's own


def decision_rows(view: View, decisions: DecisionStates, optimum: Values) -> Rows:
    """One row for each observation. States that look alike are merged, weighted by their visits."""
    state = decisions.state
    optimal_q = optimum.on_grid(list(state.counts.T), state.position, state.phase)
    regrets = (optimal_q - optimal_q.min(axis=0)).T

    shown_position = state.position * view.model.dynamics.timed
    shown_phase = state.phase * (not view.hides_phase)
    looks = np.column_stack([state.counts.astype(np.int64), shown_position, shown_phase])
    distinct, row_of = distinct_rows(looks)
    visits = np.bincount(row_of, decisions.visits).astype(np.float64)
    mean_by_row = partial(_weighted_means, row_of, decisions.visits)

    # States that look alike get the same chances, so these can multiply the means.
    chances = mean_by_row(decisions.chances)
    q_values = mean_by_row(decisions.q_values)
    regrets = mean_by_row(regrets)
    return Rows(
        states=view.observe(State(distinct[:, :-2], distinct[:, -2], 0, distinct[:, -1])),
        visits=visits,
        values=(chances * q_values).sum(axis=1),
        q_values=q_values,
        losses=visits * (chances * regrets).sum(axis=1),
        actions=chances.argmax(axis=1),
        regrets=regrets,
    )


def busy_rows(view: View, busy: BusyStates) -> Rows:
    """A busy server ignores the action, so every action is as good and nothing is lost."""
    actions = np.full(len(busy.visits), busy.state.position)
    return Rows(
        states=view.observe(busy.state),
        visits=busy.visits,
        values=busy.values,
        q_values=busy.values[:, None].repeat(view.model.n_queues, axis=1),
        losses=np.zeros_like(busy.visits),
        actions=actions,
        regrets=1 - as_probabilities(actions, view.model.n_queues),  # so that staying is the best
    )


def joined_rows(parts: list[Rows]) -> Rows:
    """The parts, end to end."""
    return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def merged_rows(rows: Rows) -> Rows:
    """One row for each observation. States that look alike are merged, weighted by their visits."""
    states, row_of = distinct_rows(rows.states.astype(np.int64))
    visits = np.bincount(row_of, rows.visits).astype(np.float64)
    mean_by_row = partial(_weighted_means, row_of, rows.visits)
    actions = np.empty(len(states), dtype=np.int64)
    actions[row_of] = rows.actions  # the policy cannot tell them apart
    return Rows(
        states=states.astype(np.float32),
        visits=visits,
        values=mean_by_row(rows.values[:, None])[:, 0],
        q_values=mean_by_row(rows.q_values),
        losses=np.bincount(row_of, rows.losses).astype(np.float64),
        actions=actions,
        regrets=mean_by_row(rows.regrets),
    )


def _weighted_means(row_of: Ints, visits: Floats, columns: Floats) -> Floats:
    """Each column's mean over the states that share a row, weighted by their visits."""
    totals = [np.bincount(row_of, visits * column) for column in columns.T]
    return np.asarray(np.column_stack(totals) / np.bincount(row_of, visits)[:, None])
