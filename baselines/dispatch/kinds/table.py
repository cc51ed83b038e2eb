"""The kind of rule for a policy that has no formula, such as the optimal one."""

import base64
import binascii
import math
import operator
import zlib
from typing import Literal, Self

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from baselines.dispatch.kinds.base import Decider, Kind
from baselines.dispatch.loop import Choose, Clock, Lengths, Seconds
from baselines.mdp.optimum import OptimalPolicy
from baselines.policies.checked import CheckedPolicy, Policy
from twoq_env.dynamics import State
from twoq_env.logs import ArrivalLog
from twoq_env.model import QueueModel
from twoq_env.scales import length_ranges
from twoq_env.types import Ints
from twoq_env.view import View

# A small table is stretched to hold bursts, by up to a factor and up to a number of entries.
_MAX_STRETCH = 3
_STRETCHED_ENTRIES = 1 << 16
_MAX_ENTRIES = 1 << 19  # beyond this, neighbouring lengths share an entry
_MAX_STORED_ENTRIES = 10**8  # a damaged file must not fill the memory
_MAX_QUESTIONS = 5_000  # about states beyond a table; these take a second or two
_TIE = 1e-9  # Q-values within this share of each other differ only by rounding


class DecisionTable(Kind):
    """Looks the queue up in a table, by the server and the lengths.

    Lengths beyond the table are scaled down together until they fit.

    Attributes:
        tops: By queue, the greatest length in the table.
        steps: By queue, how many neighbouring lengths share an entry.
        servers: The number of queues if the server's position matters, and otherwise 1.
        packed: One byte an entry, in row-major order, compressed with zlib and then base64.
        exceptions: Each overrides the table for one state: the server, the lengths, the answer.
    """

    reads_only_lengths = True

    kind: Literal["table"] = "table"
    tops: list[PositiveInt]
    steps: list[PositiveInt]
    servers: PositiveInt
    packed: str
    exceptions: list[list[NonNegativeInt]]

    def start(self) -> Choose:
        """Return the function that picks a queue."""
        tops = self.tops
        steps = self.steps
        sizes = [top // steps[queue] + 1 for queue, top in enumerate(tops)]
        entries = zlib.decompress(base64.b64decode(self.packed))
        exceptions = {tuple(row[:-1]): row[-1] for row in self.exceptions}

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            position = server if self.servers > 1 else 0
            if (position, *lengths) in exceptions:
                return exceptions[(position, *lengths)]
            scale = max(1, *map(operator.truediv, lengths, tops))
            index = position
            for queue, size in enumerate(sizes):
                length = min(math.ceil(lengths[queue] / scale), tops[queue])
                index = index * size + length // steps[queue]
            return entries[index]

        return choose

    @classmethod
    def from_baseline(cls, policy: Policy, model: QueueModel, log: ArrivalLog) -> Self:
        """Ask the policy about every entry. Lengths that share one are asked at their middle."""
        servers = model.n_queues if model.dynamics.timed else 1
        tops = _tops(policy, model, servers)
        steps = _steps(tops, servers)
        sizes = tops // steps + 1
        cells = np.indices((servers, *sizes)).reshape(1 + model.n_queues, -1).T
        positions = cells[:, 0]  # shape (entries,)
        lengths = np.minimum(cells[:, 1:] * steps + steps // 2, tops)  # shape (entries, queues)
        entries = _answers(policy, model, lengths, positions).astype(np.uint8)
        packed = base64.b64encode(zlib.compress(entries.tobytes())).decode()
        return cls(
            tops=tops.tolist(), steps=steps.tolist(), servers=servers, packed=packed, exceptions=[]
        )

    def fits(self, n_queues: int) -> bool:
        """Return whether every entry is there, and all answers are queues that exist."""
        if not len(self.tops) == len(self.steps) == n_queues or self.servers not in (1, n_queues):
            return False
        unpacker = zlib.decompressobj()
        try:
            entries = unpacker.decompress(base64.b64decode(self.packed), _MAX_STORED_ENTRIES)
        except (zlib.error, binascii.Error):
            return False
        sizes = [top // step + 1 for top, step in zip(self.tops, self.steps, strict=True)]
        if not unpacker.eof or len(entries) != self.servers * math.prod(sizes):
            return False
        rows_fit = all(len(row) == n_queues + 2 and row[-1] < n_queues for row in self.exceptions)
        return rows_fit and max(entries) < n_queues


class ExceptionFinder(Decider):
    """Follows a table, but asks the policy itself wherever the table has no entry of its own.

    After a replay, `table()` holds the answers that differed, and so repeats that replay.
    """

    reads_only_lengths = True

    def __init__(self, table: DecisionTable, policy: Policy, model: QueueModel) -> None:
        self._table = table.model_copy(update={"exceptions": []})
        self._policy = policy
        self._model = model
        self._asked: dict[tuple[int, ...], int] = {}  # by (position, *lengths)

    def start(self) -> Choose:
        """Return the function that picks a queue, and that notes the policy's answers."""
        table = self._table
        look_up = table.start()
        # By queue, the greatest length with an entry of its own. Shared entries do not count.
        own_up_to = [
            top if step == 1 else -1 for top, step in zip(table.tops, table.steps, strict=True)
        ]

        def choose(lengths: Lengths, waits: Seconds, server: int, clock: Clock) -> int:
            state = (server if table.servers > 1 else 0, *lengths)
            if state in self._asked:
                return self._asked[state]
            if len(self._asked) >= _MAX_QUESTIONS or all(map(operator.le, lengths, own_up_to)):
                return look_up(lengths, waits, server, clock)
            (answer,) = _answers(self._policy, self._model, np.array([lengths]), np.array([server]))
            self._asked[state] = int(answer)
            return int(answer)

        return choose

    def table(self) -> DecisionTable:
        """Return the table, with an exception for each answer that it would not have given."""
        look_up = self._table.start()
        exceptions = [
            [position, *lengths, answer]
            for (position, *lengths), answer in self._asked.items()
            if answer != look_up(lengths, (), position, None)
        ]
        return self._table.model_copy(update={"exceptions": exceptions})


def _tops(policy: Policy, model: QueueModel, servers: int) -> Ints:
    """Return the greatest length of each queue that the table should hold."""
    reach = policy.values.reach if isinstance(policy, OptimalPolicy) else length_ranges(model)
    if not model.dynamics.empties:
        # With a capacity, values extrapolated to a backlog can leave a queue unserved for good.
        return reach.astype(np.int64)
    entries = servers * np.prod(reach + 1.0)
    stretch = (_STRETCHED_ENTRIES / entries) ** (1 / model.n_queues)
    return np.asarray(reach * np.clip(stretch, 1, _MAX_STRETCH), dtype=np.int64)


def _steps(tops: Ints, servers: int) -> Ints:
    """Coarsen the longest side of the table, about an eighth at a time, until it is small."""
    steps = np.ones_like(tops)
    while True:
        sizes = tops // steps + 1
        if servers * math.prod(sizes.tolist()) <= _MAX_ENTRIES:
            return steps
        longest = sizes.argmax()
        steps[longest] += 1 + steps[longest] // 8


def _answers(policy: Policy, model: QueueModel, lengths: Ints, positions: Ints) -> Ints:
    """Return the policy's choices for a free server. `lengths` has shape (states, queues)."""
    zeros = np.zeros_like(positions)
    states = State(lengths.astype(np.float64), positions, busy=zeros, phase=zeros)
    if not isinstance(policy, OptimalPolicy):
        view = View(model)
        return CheckedPolicy(policy, view).at(view.observe(states)).astype(np.int64)
    q_values, _ = policy.look_up(states)
    is_least = q_values <= q_values.min(axis=1, keepdims=True) * (1 + _TIE)
    return np.asarray(is_least.argmax(axis=1))  # of equals, the first
