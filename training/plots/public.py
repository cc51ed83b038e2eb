"""The commands' pictures, for use from Python. None writes a file or changes a setting."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure

from baselines.agents.evidence import BlindAgentError
from baselines.policies.checked import CheckedPolicy, NeedsSimulationError, Policy
from baselines.policies.timetable import Timetable
from baselines.scoring.explanation import explain
from training.plots import algorithm_colours
from training.plots.agents import TitledMap, maps_figure
from training.plots.curves import draw_curves
from training.plots.losses import losses_figure
from training.runs.decision_map import blank_maps, map_decisions
from training.runs.run import CurvePoint
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.view import View


def plot_policy(model: QueueModel, policy: Policy) -> Figure:
    """Draw which queue a policy serves, with the optimal switching curve and its mistakes.

    There is a panel for each position of the server, and for some phases or members. Of more than
    two queues, the slowest and the fastest are shown. A random policy shows its likeliest action.

    Args:
        model: The system.
        policy: Any that `baselines.explain` takes.

    Returns:
        A Matplotlib figure. A notebook shows it, and `savefig` saves it.

    Raises:
        InputError: The policy's choice does not follow from the queue lengths.
    """
    view = View(model)
    with _needing_a_choice_by_state(policy):
        states = blank_maps(view)[0].states(view).reshape(-1, view.width)
        CheckedPolicy(policy, view).refuse_sampling(states)
        decisions = map_decisions(view, policy)
    return maps_figure(view, [TitledMap("", "black", decisions)])


def plot_losses(model: QueueModel, policy: Policy) -> Figure:
    """Draw where a policy spends its time and where it loses, with the optimal switching curve.

    Args:
        model: The system.
        policy: Any that `baselines.explain` takes.

    Returns:
        A Matplotlib figure, with the panels of `plot_policy` once for visits and once for losses.

    Raises:
        InputError: The policy's choice does not follow from the queue lengths.
        TooLargeError: Its exact cost, or the optimum, is out of reach.
    """
    with _needing_a_choice_by_state(policy):
        why = explain(model, policy)
    return losses_figure(View(model), "the policy", why)


def plot_curves(agents: Mapping[str, Any]) -> Figure:
    """Draw the gap of each agent against the steps that it had learned from.

    Args:
        agents: By name, agents from `train`. They may have been saved and loaded.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: An agent has no learning curve.
    """
    if not isinstance(agents, Mapping) or not agents:
        raise InputError('give the agents in a dict by their names, as in {"ppo": train(model)}')
    curves = {str(name): [_curve_of(name, agent)] for name, agent in agents.items()}
    references = {getattr(agent, "gap_to", "the reference") for agent in agents.values()}
    reference = references.pop() if len(references) == 1 else "each agent's reference"
    return draw_curves(curves, reference, [], algorithm_colours(curves), {})


def _curve_of(name: str, agent: Any) -> list[CurvePoint]:
    points = getattr(agent, "learning_curve", None)
    if not points:
        cause = "it is not from `train`" if points is None else "`curve_points` was 0"
        raise InputError(
            f"{name!r} has no learning curve, since {cause}; a learner of your own gets one in "
            "`benchmark`, from budget.watch"
        )
    return [CurvePoint(**point) for point in points]


@contextmanager
def _needing_a_choice_by_state(policy: Policy) -> Iterator[None]:
    """Turn the refusals of scoring into ones that speak of the picture."""

    def refusal(cause: str) -> InputError:
        return InputError(
            f"this picture shows one choice for each state of the queues, but {cause}; `rank` "
            "still scores it"
        )

    if isinstance(policy, Timetable):
        raise refusal("a timetable goes by its place in the cycle")
    try:
        yield
    except BlindAgentError:
        raise refusal("this agent is blind, and goes by the queues' ages") from None
    except NeedsSimulationError:
        raise refusal("this policy keeps a memory, or samples its actions") from None
