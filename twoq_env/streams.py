"""Shares one source of arrivals among lanes, so that resetting some leaves the others alone."""

import copy
from typing import Any

import numpy as np

from twoq_env.arrivals import Arrivals
from twoq_env.model import Flags, Ints
from twoq_env.poisson import Counts

_KEPT_OPENINGS = 8


class Streams:
    """Lanes that run in step draw their starts from the main generator. A lane that was reset
    on its own is *apart*: its k-th start comes from a generator that depends on k alone."""

    def __init__(self, source: Arrivals, n_lanes: int) -> None:
        self._source, self._n_lanes = source, n_lanes
        self._in_step()

    def use(self, rng: np.random.Generator) -> None:
        """Puts every lane back in step, on this generator."""
        self._source.use(rng)
        self._in_step()

    def _in_step(self) -> None:
        self._reseeded: list[tuple[Flags, Streams]] = []
        self._apart = np.zeros(self._n_lanes, dtype=np.bool_)
        self._starts_apart = np.zeros(self._n_lanes, dtype=np.int64)
        self._openings: dict[int, Counts] = {}
        self._key: int | None = None

    def set_apart(self, lanes: Ints, seed: int | None = None) -> None:
        """With a seed, these lanes also get all their arrivals from it."""
        if self._key is None:  # from a copy, so that the main generator does not move
            self._key = int(copy.deepcopy(self._source.rng).integers(1 << 63))
        self._apart[lanes] = True
        if seed is None:
            for _, streams in self._reseeded:
                streams.set_apart(lanes)
            return
        chosen = np.isin(np.arange(self._n_lanes), lanes)
        own = Streams(copy.deepcopy(self._source), self._n_lanes)
        own.use(np.random.default_rng(seed))
        earlier = [(mask & ~chosen, streams) for mask, streams in self._reseeded]
        self._reseeded = [each for each in earlier if each[0].any()] + [(chosen, own)]

    def begin(self, lanes: Ints) -> Counts:
        """Begins new episodes, and returns the arrivals of the period before them."""
        apart, starts = self._apart[lanes], self._starts_apart[lanes]
        groups = [(apart & (starts == k), self._opening(k)) for k in set(starts[apart].tolist())]
        if not apart.all():
            groups.append((~apart, self._source.openings(self._source.rng, self._n_lanes)))
        self._starts_apart[lanes[apart]] += 1
        openings = np.empty((len(groups[0][1]), len(lanes)), dtype=np.int64)
        for members, drawn in groups:
            openings[:, members] = drawn[:, lanes[members]]
        first = self._source.begin(lanes, openings)
        for mask, streams in self._reseeded:
            if (members := mask[lanes]).any():
                first[:, members] = streams.begin(lanes[members])
        return first

    def next_period(self) -> Counts:
        counts = self._source.next_period()
        for mask, streams in self._reseeded:
            counts = np.where(mask, streams.next_period(), counts)
        return counts

    @property
    def phases(self) -> Any:
        phases = self._source.phases
        for mask, streams in self._reseeded:
            phases = np.where(mask, streams.phases, phases)
        return phases

    def _opening(self, k: int) -> Counts:
        if k not in self._openings:
            if len(self._openings) == _KEPT_OPENINGS:
                del self._openings[next(iter(self._openings))]
            rng = np.random.default_rng(np.random.SeedSequence(self._key, spawn_key=(k,)))
            self._openings[k] = self._source.openings(rng, self._n_lanes)
        return self._openings[k]
