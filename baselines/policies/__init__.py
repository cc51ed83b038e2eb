"""What a policy is: heuristics, timetables, and adapters for agents."""

from baselines.policies.asking import Policy

__all__ = ["Policy"]
