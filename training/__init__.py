"""Agents, benchmarks and the `twoq` command. PyTorch loads only to train or open an agent."""

from training.benchmarking import benchmark
from training.suites import Setting, Suite
from training.trainer import make_vec_env, train

__all__ = ["Setting", "Suite", "benchmark", "make_vec_env", "train"]
