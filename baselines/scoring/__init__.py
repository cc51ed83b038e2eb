"""Exact scores, estimates, and the baselines that a policy is ranked with."""
