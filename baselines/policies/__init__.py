"""What a policy is: heuristics, timetables, and adapters for agents."""

from baselines.policies.asking import Policy, Predictor
from baselines.policies.rule import Rule

__all__ = ["Policy", "Predictor", "Rule"]
