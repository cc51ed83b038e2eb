"""`twoq replay`."""

from training.cli.replay.command import replay

__all__ = ["replay"]
