"""One run, and how it is stored."""

from training.runs.run import CurvePoint, Run

__all__ = ["CurvePoint", "Run"]
