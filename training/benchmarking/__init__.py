"""Suites, workers, statistics and the report."""

from training.benchmarking.runner import benchmark

__all__ = ["benchmark"]
