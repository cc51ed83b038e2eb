"""A grid of beliefs, and the corners among which any other belief is split."""

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import comb

from twoq_env.types import Floats, Ints


class BeliefGrid:
    """Freudenthal's triangulation of the beliefs, made denser near certainty.

    A belief's coordinates are its cumulative chances, without the last, which is 1. A node has a
    knot for each coordinate.

    Args:
        n_phases: The length of a belief.
        intervals: How many lie between the knots of one coordinate.

    Attributes:
        beliefs: (nodes, phases).
    """

    def __init__(self, n_phases: int, intervals: int) -> None:
        self.intervals = intervals
        self._knots = np.sin(np.linspace(0, np.pi / 2, intervals + 1)) ** 2
        rising = combinations_with_replacement(range(intervals + 1), n_phases - 1)
        knots = np.array(list(rising), dtype=np.int64)
        self.beliefs: Floats = np.empty((len(knots), n_phases))
        self.beliefs[_number(knots)] = np.diff(self._knots[knots], prepend=0, append=1)

    def split(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """Return the corners of each belief's cell, and weights whose mean of them is the belief.

        Both have the shape of `beliefs`, (..., phases), as a cell has one corner for each phase.
        """
        coordinates = beliefs.cumsum(axis=-1)[..., :-1].clip(0, 1)
        below = self._knots.searchsorted(coordinates, side="right") - 1
        below = np.minimum(below, self.intervals - 1)
        fractions = (coordinates - self._knots[below]) / np.diff(self._knots)[below]

        # From the lowest corner, raise one coordinate at a time, the largest fraction first. Among
        # equals the last goes first, so that the coordinates never fall along a corner.
        ascending = np.argsort(fractions, axis=-1, kind="stable")
        n_phases = beliefs.shape[-1]
        turns = n_phases - 1 - np.argsort(ascending, axis=-1)  # from 1, by coordinate
        is_raised = turns[..., None, :] <= np.arange(n_phases)[:, None]
        corners = _number(below[..., None, :] + is_raised)
        weights = np.diff(np.sort(fractions, axis=-1), prepend=0, append=1)[..., ::-1]
        return corners, weights


def count_nodes(n_phases: int, intervals: int) -> int:
    """Return how many nodes such a grid has."""
    return math.comb(intervals + n_phases - 1, n_phases - 1)


def _number(knots: Ints) -> Ints:
    """Number rows of knots that never fall, by the combinatorial number system."""
    places = np.arange(knots.shape[-1])
    return np.asarray(comb(knots + places, places + 1).sum(axis=-1).round(), dtype=np.int64)
