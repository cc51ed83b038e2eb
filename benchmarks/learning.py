"""Scoring and training beside plain Stable-Baselines3, at rates (1, 9)."""

import statistics
import time
from collections.abc import Iterator

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from baselines import evaluate, simulate, solve
from benchmarks.measuring import Result, seconds, speed_ratio
from training import train
from twoq_env import QueueModel

MODEL = QueueModel((1, 9), 0.99)
GAP = 1e-3
SEEDS = (0, 1, 2)
PEER_CHECK_STEPS = 10_240
PEER_PATIENCE = 30  # it is stopped after this many times our own time


def measure() -> Iterator[Result]:
    torch.set_num_threads(1)  # the faster setting for both sides
    yield _scoring()
    yield _training()


def _scoring() -> Result:
    agent = train(MODEL, curve_points=0)
    samples = simulate(MODEL, agent, episodes=2000).samples
    needed = round((1.96 * samples.std() / samples.mean() / GAP) ** 2)
    env, timed = Monitor(gym.make("TwoQueue-v0")), 10
    ratio, detail = speed_ratio(
        lambda: seconds(lambda: evaluate(MODEL, agent), repeats=10),
        lambda: seconds(lambda: evaluate_policy(agent, env, timed)) * needed / timed,
        rounds=5,
    )
    detail += f" peer: extrapolated from {timed} episodes to the {needed} that ±0.1% needs"
    return Result("evaluate a network", ratio, "times as fast", at_least=1000, detail=detail)


def _training() -> Result:
    """Ours is a whole default run, judged by its final policy. The peer may stop at the first
    check that passes, and its checks are not timed. Times are CPU times, and ours is the mean of
    a run before the peer's and one after."""
    optimum, ratios, details = solve(MODEL).cost, [], []
    for seed in SEEDS:
        ours, cost = _default_run(seed)
        gap = cost / optimum - 1
        peer, theirs, best = PPO("MlpPolicy", gym.make("TwoQueue-v0"), seed=seed), 0.0, float("inf")
        while best > GAP and theirs < PEER_PATIENCE * ours:
            began = time.process_time()
            peer.learn(PEER_CHECK_STEPS, reset_num_timesteps=False)
            theirs += time.process_time() - began
            best = min(best, evaluate(MODEL, peer).cost / optimum - 1)
        ours = (ours + _default_run(seed)[0]) / 2
        ratios.append(theirs / ours if gap <= GAP else 0)
        ending = "reached" if best <= GAP else "was stopped, at best"
        details.append(
            f"\n{'':9}seed {seed}: {gap:.3%} in {ours:.1f} s; the peer {ending} {best:.3%} in "
            f"{theirs:.0f} s and {peer.num_timesteps:,} steps"
        )
    ratio = statistics.median(ratios)
    return Result(
        "train to a 0.1% gap", ratio, "times as fast", at_least=20, detail="".join(details)
    )


def _default_run(seed: int) -> tuple[float, float]:
    """Its CPU seconds, and its agent's cost."""
    began = time.process_time()
    agent = train(MODEL, seed=seed, curve_points=0)
    return time.process_time() - began, evaluate(MODEL, agent).cost
