"""Scoring and training beside plain Stable-Baselines3, at rates (1, 9)."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import torch
import yaml
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

from baselines import evaluate, simulate, solve
from benchmarks.measuring import Result, seconds, speed_ratio
from training import train
from twoq_env import QueueModel

MODEL = QueueModel((1, 9), 0.99)
GAP = 1e-3
SEEDS = (0, 1, 2)
TIMED_EPISODES = 10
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
    yield _scoring()
    yield _training("PPO's defaults", _default_ppo, steps=10**8, target=10)
    yield _training("the Zoo recipe", _zoo_ppo, steps=int(ZOO_RECIPE["n_timesteps"]), target=0)


def _scoring() -> Result:
    agent = train(MODEL, curve_points=0)
    samples = simulate(MODEL, agent, episodes=2000).samples
    needed = round((1.96 * samples.std() / samples.mean() / GAP) ** 2)
    env = Monitor(gym.make("TwoQueue-v0"))

    def ours() -> float:
        return seconds(lambda: evaluate(MODEL, agent), repeats=10)

    def peer() -> float:
        timed = seconds(lambda: evaluate_policy(agent, env, TIMED_EPISODES))
        return timed * needed / TIMED_EPISODES

    ratio, detail = speed_ratio(ours, peer, rounds=5)
    detail += f" peer: extrapolated from {TIMED_EPISODES} episodes to the {needed} that ±0.1% needs"
    return Result("evaluate a network", ratio, "times as fast", at_least=1000, detail=detail)


def _training(peer_name: str, make_peer: Callable[[int], PPO], steps: int, target: float) -> Result:
    """Compare the CPU time to a gap of 0.1%, on terms that favour the peer.

    Ours is a whole default run, judged by its final policy. The peer stops at the first check that
    passes, and its checks are not timed. If none passes, the true ratio is higher than this one.
    """
    ratios = []
    detail = ""
    for seed in SEEDS:
        ours = _our_run(seed)
        watch = _StopAtGap(most_seconds=PEER_PATIENCE * ours.cpu_seconds)
        make_peer(seed).learn(steps, watch)
        theirs = watch.best_run()
        # We are timed before the peer and after it, in case the machine's load has changed.
        our_seconds = (ours.cpu_seconds + _our_run(seed).cpu_seconds) / 2
        ratios.append(theirs.cpu_seconds / our_seconds if ours.gap <= GAP else 0)
        ending = "reached" if theirs.gap <= GAP else "ended, at best"
        detail += f"\n{'':9}seed {seed}: {ours}; the peer {ending} {theirs}"
    name = f"train to a 0.1% gap, beside {peer_name}"
    return Result(name, statistics.median(ratios), "times as fast", at_least=target, detail=detail)


def _our_run(seed: int) -> Run:
    began = time.process_time()
    agent = train(MODEL, seed=seed, curve_points=0)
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
