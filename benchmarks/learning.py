"""Training beside plain Stable-Baselines3, and exact scoring beside simulation, at rates (1, 9)."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import torch
import yaml
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from baselines import Estimate, evaluate, simulate, solve
from benchmarks.measuring import Result, seconds, speed_ratio
from training import train
from twoq_env import QueueModel

MODEL = QueueModel((1, 9), 0.99)
GAP = 1e-3
SEEDS = (0, 1, 2)
# For the race of whole runs: budgets that double, and how many of the seeds may end above the gap.
BUDGETS = tuple(3125 * 2**doublings for doublings in range(10))
RACE_SEEDS = range(5)
ALLOWED_MISSES = 1
PEER_CHECK_STEPS = 10_240
PEER_PATIENCE = 20  # a peer is stopped after this many times our own time
ZOO_FILE = Path(__file__).parents[1] / "examples" / "zoo_ppo.yml"
ZOO_RECIPE = yaml.safe_load(ZOO_FILE.read_text(encoding="utf-8"))["TwoQueue-v0"]


class Run(NamedTuple):
    """How a training run ended."""

    gap: float
    cpu_seconds: float
    steps: int

    def __str__(self) -> str:
        return f"{self.gap:.3%} in {self.cpu_seconds:.1f} s and {self.steps:,} steps"


def measure() -> Iterator[Result]:
    """Yield the ratios for scoring, and for training beside each peer."""
    torch.set_num_threads(1)  # the faster setting for both sides
    yield from _scoring()
    yield _whole_runs()
    yield _beside_defaults()


def _scoring() -> Iterator[Result]:
    """Race `evaluate` with `simulate`, which gets the fewest episodes that give ±0.1%."""
    agent = train(MODEL, curve_points=0)
    for name, optimum in (("simulate", None), ("simulate with the optimum", solve(MODEL))):
        simulated = partial(simulate, MODEL, agent, optimum=optimum)
        episodes = _episodes_for_gap(simulated)
        ratio, detail = speed_ratio(
            lambda: seconds(lambda: evaluate(MODEL, agent), repeats=10),
            partial(seconds, partial(simulated, episodes)),
            rounds=3,
        )
        detail += f" {episodes} episodes"
        yield Result(f"evaluate a network, beside {name}", ratio, "times as fast", detail=detail)


def _episodes_for_gap(simulated: Callable[[int], Estimate]) -> int:
    episodes = 128
    while True:
        estimate = simulated(episodes)
        low, high = estimate.interval
        if high - low <= 2 * GAP * estimate.cost:
            return episodes
        episodes = round(episodes * 2**0.5)


def _whole_runs() -> Result:
    """Compare the least CPU time at which four seeds of five end within 0.1%."""
    _our_run(seed=0, steps=BUDGETS[0])  # so that neither side pays for PyTorch's first imports
    ours = _cheapest_success(_our_run)
    theirs = _cheapest_success(_zoo_run)
    our_seconds = statistics.mean(run.cpu_seconds for run in ours)
    their_seconds = statistics.mean(run.cpu_seconds for run in theirs)
    detail = f"[{our_seconds:.3g} s against {their_seconds:.3g} s]"
    for name, runs in (("ours", ours), ("the peer", theirs)):
        detail += f"\n{'':9}{name}: {'; '.join(map(str, runs))}"
    name = "whole runs to a 0.1% gap, beside the Zoo recipe"
    return Result(name, their_seconds / our_seconds, "times as fast", at_least=3, detail=detail)


def _cheapest_success(make_run: Callable[[int, int], Run]) -> list[Run]:
    """Return the runs of the least budget at which enough seeds end within the gap."""
    for steps in BUDGETS:
        runs = []
        for seed in RACE_SEEDS:
            runs.append(make_run(seed, steps))
            if sum(run.gap > GAP for run in runs) > ALLOWED_MISSES:
                break
        else:
            return runs
    raise RuntimeError(f"{make_run.__name__} misses the gap at every budget")


def _beside_defaults() -> Result:
    """Compare the CPU time to a gap of 0.1%, on terms that favour the peer.

    Ours is a whole default run, judged by its final policy. The peer stops at the first check that
    passes, and its checks are not timed. If none passes, the true ratio is higher than this one.
    """
    ratios = []
    detail = ""
    for seed in SEEDS:
        ours = _our_run(seed)
        watch = _StopAtGap(most_seconds=PEER_PATIENCE * ours.cpu_seconds)
        _default_ppo(seed).learn(10**8, watch)
        theirs = watch.best_run()
        # We are timed before the peer and after it, in case the machine's load has changed.
        our_seconds = (ours.cpu_seconds + _our_run(seed).cpu_seconds) / 2
        ratios.append(theirs.cpu_seconds / our_seconds if ours.gap <= GAP else 0)
        ending = "reached" if theirs.gap <= GAP else "ended, at best"
        detail += f"\n{'':9}seed {seed}: {ours}; the peer {ending} {theirs}"
    name = "train to a 0.1% gap, beside PPO's defaults"
    return Result(name, statistics.median(ratios), "times as fast", at_least=10, detail=detail)


def _our_run(seed: int, steps: int | None = None) -> Run:
    return _timed(lambda: train(MODEL, seed=seed, steps=steps, curve_points=0))


def _zoo_run(seed: int, steps: int) -> Run:
    return _timed(lambda: _zoo_ppo(seed).learn(steps))


def _timed(learn: Callable[[], PPO]) -> Run:
    began = time.process_time()
    agent = learn()
    cpu_seconds = time.process_time() - began
    return Run(_gap(agent), cpu_seconds, agent.num_timesteps)


def _gap(agent: PPO) -> float:
    return evaluate(MODEL, agent).cost / solve(MODEL).cost - 1


def _default_ppo(seed: int) -> PPO:
    return PPO("MlpPolicy", gym.make("TwoQueue-v0"), seed=seed)


def _zoo_ppo(seed: int) -> PPO:
    """Return the agent that the Zoo builds from its recipe, without installing the Zoo."""
    ppo_options = ("n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "ent_coef")
    # The Zoo writes a rate that falls in a straight line to 0 as "lin_" and the first rate.
    first_rate = float(ZOO_RECIPE["learning_rate"].removeprefix("lin_"))
    environments = make_vec_env(
        lambda: gym.make("TwoQueue-v0"), n_envs=ZOO_RECIPE["n_envs"], seed=seed
    )
    return PPO(
        ZOO_RECIPE["policy"],
        VecNormalize(environments, gamma=ZOO_RECIPE["gamma"]),
        learning_rate=lambda remaining: first_rate * remaining,
        policy_kwargs={"activation_fn": torch.nn.ReLU},  # the recipe gives this as source code
        seed=seed,
        **{option: ZOO_RECIPE[option] for option in ppo_options},
    )


class _StopAtGap(BaseCallback):
    """Scores a peer with the clock stopped, and ends its run at the gap or when time is up."""

    def __init__(self, most_seconds: float) -> None:
        super().__init__()
        self._most_seconds = most_seconds
        self._best_gap = math.inf
        self._seconds = 0.0
        self._is_over = False

    def best_run(self) -> Run:
        """Return the least gap seen, with the whole run's time and steps."""
        return Run(self._best_gap, self._seconds, self.num_timesteps)

    def _on_training_start(self) -> None:
        self._resumed_at = time.process_time()

    def _on_rollout_start(self) -> None:
        if self.num_timesteps and self.num_timesteps % PEER_CHECK_STEPS == 0:
            self._check()

    def _on_step(self) -> bool:
        return not self._is_over

    def _on_training_end(self) -> None:
        if not self._is_over:
            self._check()

    def _check(self) -> None:
        self._seconds += time.process_time() - self._resumed_at
        self._best_gap = min(self._best_gap, _gap(self.model))
        self._is_over = self._best_gap <= GAP or self._seconds > self._most_seconds
        self._resumed_at = time.process_time()
