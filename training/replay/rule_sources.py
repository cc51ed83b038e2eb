"""Dispatch rules from elsewhere: a trained agent, and a user's own function."""

import inspect
import reprlib
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from typing import Any

from baselines.dispatch.kinds.base import Function
from baselines.dispatch.kinds.network import Network
from baselines.dispatch.loop import Choose, Clock, Lengths, Seconds
from baselines.dispatch.rules import DispatchRule
from training.learners.tracebacks import one_line, users_line
from training.learners.user_code import UserCode
from twoq_env.errors import InputError

_PARAMETERS = ("lengths", "oldest_waits", "server", "clock")


def agent_rule(agent: Any, queues: tuple[str, ...]) -> DispatchRule:
    """Return the network of an agent that `train` made, as plain weights."""
    policy = agent.policy
    if hasattr(policy, "q_net"):  # DQN
        modules = [*policy.q_net.q_net]
    else:  # PPO and A2C
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    layers = [module for module in modules if hasattr(module, "weight")]  # the others are ReLUs
    network = Network(
        weights=[layer.weight.tolist() for layer in layers],
        biases=[layer.bias.tolist() for layer in layers],
    )
    return DispatchRule(queues, network)


def own_rule(spec: str, queues: tuple[str, ...]) -> DispatchRule:
    """Return a user's function, named as MODULE:FUNCTION, as a rule.

    Each replay loads the function afresh, so that none inherits the state of another.
    """
    code = UserCode.find(spec)
    function = code.load()
    _arguments_for(function, spec)  # refuses a wrong signature now, before any long work
    zone = getattr(function, "timezone", None)  # the `decide` of a rule.py has one
    policy = Function(load=lambda: _by_number(code.load(), spec, queues))
    return DispatchRule(queues, policy, zone=zone if isinstance(zone, str) else None)


def _by_number(function: Callable[..., Any], spec: str, queues: tuple[str, ...]) -> Choose:
    """Wrap a function that knows queues by name, and report its faults as the user's."""
    numbers = {name: queue for queue, name in enumerate(queues)}
    taken, extra = _arguments_for(function, spec)

    def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
        named_lengths = dict(zip(queues, lengths, strict=True))
        named_waits = dict(zip(queues, waits, strict=True))
        arguments = (named_lengths, named_waits, queues[server], clock)
        try:
            with redirect_stdout(sys.stderr):  # its prints would spoil the command's JSON
                answer = function(*arguments[: len(taken)], **extra)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{spec} failed with {one_line(error)}{users_line(error)}; it is given "
                f"({', '.join(taken)}), of which the first two are dicts by queue name"
            ) from error
        if not (isinstance(answer, str) and answer in numbers):
            raise InputError(
                f"{spec} must return the name of a queue, such as {queues[0]!r}, also when "
                f"all are empty; got {reprlib.repr(answer)}"
            )
        return numbers[answer]

    return choose


def _arguments_for(function: Any, spec: str) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the parameters that it takes in order, and an empty dict as `state` if it has one."""
    for taken in (_PARAMETERS, _PARAMETERS[:-1]):
        with suppress(TypeError, ValueError):
            signature = inspect.signature(function)
            extra: dict[str, Any] = {"state": {}} if "state" in signature.parameters else {}
            signature.bind(*taken, **extra)
            return taken, extra
    raise InputError(
        f"{spec} must be a function of (lengths, oldest_waits, server), followed by clock if it "
        "needs one, and by state if it keeps one"
    )
