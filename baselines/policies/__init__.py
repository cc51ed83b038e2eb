"""What a policy is and how it is asked, and the policies that are built in."""

from baselines.policies.checked import Policy, Predictor
from baselines.policies.rule import Rule

__all__ = ["Policy", "Predictor", "Rule"]
