"""Shares one source of arrivals among environments, so that resetting some disturbs no other.

Normally all environments are *in step*: they draw their arrivals and their starts from the main
generator. A reset of only some must not move that generator, or the others' arrivals would
change. So those environments are set *apart*, and their k-th start comes from a generator that
depends on k alone. If that reset has a seed, they also get all their arrivals from that seed.
"""

import copy
from typing import Any

import numpy as np

from twoq_env.model import QueueModel
from twoq_env.older_pickles import ReadsOlderPickles
from twoq_env.sampling.arrivals import Arrivals
from twoq_env.sampling.poisson import Counts
from twoq_env.types import Flags, Ints


class Streams(ReadsOlderPickles):
    """The arrivals of a batch of environments. Counts have the shape (queues, environments)."""

    def __init__(self, source: Arrivals, n_envs: int) -> None:
        self._source = source
        self._n_envs = n_envs
        self._put_in_step()

    def use(self, rng: np.random.Generator) -> None:
        """Put every environment back in step, on this generator. Each goes on where it is."""
        self._gather()
        self._source.use(rng)
        self._put_in_step()

    @property
    def rng(self) -> np.random.Generator:
        """The main generator."""
        return self._source.rng

    def _gather(self) -> None:
        """Make the main source hold the phase, or the recording's row, of every environment."""
        for mask, streams in self._reseeded:
            streams._gather()
            self._source.take_over(streams._source, mask)

    def for_model(self, model: QueueModel) -> Arrivals:
        """Return a new source of the same kind for another model."""
        return self._source.for_model(model, self._n_envs)

    def replace_source(self, source: Arrivals) -> None:
        """Draw from this source in place of the present one, with the same generator."""
        source.use(self._source.rng)
        self._source = source
        self._put_in_step()

    def _put_in_step(self) -> None:
        self._apart = np.zeros(self._n_envs, dtype=np.bool_)
        # By environment, how many episodes it has begun since it was set apart.
        self._starts_apart = np.zeros(self._n_envs, dtype=np.int64)
        self._key: int | None = None  # with k, it seeds the k-th start of those that are apart
        # For each seeded reset of some environments: which they are, and their own streams.
        self._reseeded: list[tuple[Flags, Streams]] = []

    def set_apart(self, indices: Ints, seed: int | None = None) -> None:
        """Prepare for a reset of these environments alone."""
        if self._key is None:
            rng = copy.deepcopy(self._source.rng)  # so that the main generator does not move
            self._key = int(rng.integers(2**63))
        self._apart[indices] = True
        if seed is None:
            for _, streams in self._reseeded:
                streams.set_apart(indices)
            return

        chosen = np.isin(np.arange(self._n_envs), indices)
        own_streams = Streams(copy.deepcopy(self._source), self._n_envs)
        own_streams.use(np.random.default_rng(seed))
        earlier = [(mask & ~chosen, streams) for mask, streams in self._reseeded]
        self._reseeded = [(mask, streams) for mask, streams in earlier if mask.any()]
        self._reseeded.append((chosen, own_streams))

    def begin(self, indices: Ints, phases: Ints | None = None) -> Counts:
        """Begin new episodes, and return the arrivals of the period before them.

        Args:
            indices: The environments.
            phases: A first phase for every environment, as `Arrivals.draw_starts` takes them.
        """
        first_arrivals = self._source.begin(indices, self._draw_starts(indices, phases))
        for mask, streams in self._reseeded:
            members = mask[indices]
            if members.any():
                first_arrivals[:, members] = streams.begin(indices[members], phases)
        return first_arrivals

    def next_period(self) -> Counts:
        """Return one period's arrivals."""
        counts = self._source.next_period()
        for mask, streams in self._reseeded:
            counts = np.where(mask, streams.next_period(), counts)
        return counts

    @property
    def phases(self) -> Any:
        """Each environment's phase, or 0 for all."""
        phases = self._source.phases
        for mask, streams in self._reseeded:
            phases = np.where(mask, streams.phases, phases)
        return phases

    def _draw_starts(self, indices: Ints, phases: Ints | None) -> Counts:
        """Return what these environments need to begin an episode, one column each."""
        apart = self._apart[indices]
        episode_numbers = self._starts_apart[indices]
        self._starts_apart[indices[apart]] += 1

        # Each group is some of `indices`, and a draw for the whole batch that they pick from.
        groups = []
        for k in set(episode_numbers[apart].tolist()):
            groups.append((apart & (episode_numbers == k), self._kth_starts(k, phases)))
        if not apart.all():
            groups.append(
                (~apart, self._source.draw_starts(self._source.rng, self._n_envs, phases))
            )

        n_rows = len(groups[0][1])
        starts = np.empty((n_rows, len(indices)), dtype=np.int64)
        for members, drawn in groups:
            starts[:, members] = drawn[:, indices[members]]
        return starts

    def _kth_starts(self, k: int, phases: Ints | None) -> Counts:
        rng = np.random.default_rng(np.random.SeedSequence(self._key, spawn_key=(k,)))
        return self._source.draw_starts(rng, self._n_envs, phases)
