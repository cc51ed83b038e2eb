"""The optimal switching curve, drawn over a grid of two queues' lengths."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from baselines.scoring.scorer import scorer_for
from training.runs.decision_map import DecisionMap
from twoq_env.types import Flags, Ints
from twoq_env.view import View

# Q-values that differ by less than this share of the optimal cost are within the solver's error.
_TIE = 1e-7


def optimal_actions(view: View, grid: DecisionMap) -> Flags | None:
    """Return which actions are optimal, with the shape (ys, xs, queues), if that is known."""
    # A scorer would first work out the optimum of hidden phases, which has no curve.
    optimum = None if view.hides_phase else scorer_for(view).optimum_by_state
    if optimum is None:
        return None
    states = view.read(grid.states(view).reshape(-1, view.width))
    # Unlike `q_values`, `look_up` solves no further than the best action needs.
    q_values = optimum.policy.look_up(states)[0].reshape(len(grid.ys), len(grid.xs), -1)
    excess = q_values - q_values.min(axis=-1, keepdims=True)
    return np.asarray(excess <= _TIE * optimum.cost)


def draw_switching_curve(axes: Axes, grid: DecisionMap, is_optimal: Flags) -> None:
    """Draw where the first of the `optimal_actions` changes."""
    borders = _borders(np.array(grid.xs), np.array(grid.ys), is_optimal.argmax(axis=-1))
    axes.add_collection(LineCollection(borders, colors="black", linewidths=1.5), autolim=False)


def curve_in_legend() -> Line2D:
    """Return the curve's entry for a legend."""
    return Line2D([], [], color="black", label="where the optimal choice changes")


def why_no_curve(view: View) -> str:
    """Return the sentence for a picture that lacks the curve."""
    if view.hides_phase:
        return "No optimal curve: the best choice depends on the past."
    return "No optimal curve: the model is too large to solve."


def _borders(xs: Ints, ys: Ints, actions: Ints) -> list[list[tuple[float, float]]]:
    """Return a segment between each two neighbouring cells whose `actions[y, x]` differ."""
    half_width = (xs[1] - xs[0]) / 2
    half_height = (ys[1] - ys[0]) / 2
    segments = []
    for row, column in np.argwhere(actions[:, 1:] != actions[:, :-1]):
        right = xs[column] + half_width
        segments.append([(right, ys[row] - half_height), (right, ys[row] + half_height)])
    for row, column in np.argwhere(actions[1:] != actions[:-1]):
        top = ys[row] + half_height
        segments.append([(xs[column] - half_width, top), (xs[column] + half_width, top)])
    return segments
