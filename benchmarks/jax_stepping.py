"""The JAX environment beside gymnax's CartPole, each stepped 4096 at a time in a compiled loop."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnax
import jax

from benchmarks.measuring import Result, seconds, speed_ratio
from benchmarks.stepping import COPIES, SETUPS_AND_PHASES
from twoq_env import QueueModel
from twoq_env.gymnax import make

_STEPS = 1001
_ROUNDS = 9


def measure() -> Iterator[Result]:
    """Yield the result for the default model, and for one with more features."""
    peer = _timer(*gymnax.make("CartPole-v1"))
    for name, model, target in (
        ("rates (1, 9)", QueueModel(), 0.4),
        ("set-ups and phases", QueueModel(**SETUPS_AND_PHASES), 0),
    ):
        ratio, detail = speed_ratio(_timer(*make(model)), peer, _ROUNDS)
        name = f"{COPIES} environments on {jax.default_backend()}, {name}"
        yield Result(name, ratio, "times as fast", at_least=target, detail=detail)


def _timer(env: Any, params: Any) -> Callable[[], float]:
    """Return a function that gives the seconds of one step of one copy, without compiling."""
    step = jax.vmap(env.step, in_axes=(0, 0, 0, None))

    def period(carry: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        seen, state = carry
        actions = (seen[:, 0] < seen[:, 1]).astype(int)  # so that no output can be optimised away
        seen, state, rewards, *_ = step(jax.random.split(key, COPIES), state, actions, params)
        return (seen, state), rewards.sum()

    @jax.jit
    def run(key: jax.Array) -> Any:
        first = jax.vmap(env.reset, in_axes=(0, None))(jax.random.split(key, COPIES), params)
        return jax.lax.scan(period, first, jax.random.split(key, _STEPS))

    def finished_run() -> None:
        jax.block_until_ready(run(jax.random.key(0)))

    finished_run()
    return lambda: seconds(finished_run) / _STEPS / COPIES
