"""Policies as plain data, which `standalone` can run."""

import base64
import functools
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from baselines.dispatch import standalone
from baselines.dispatch.standalone import Choose
from baselines.dispatch.waits import (
    REMEMBERED_STATES,
    Waits,
    by_counts,
    by_rule,
    by_timetable,
    measure,
)
from baselines.mdp.optimum import OptimalPolicy
from baselines.policies.asking import Asker, Policy
from baselines.policies.heuristics import CAW, LongestQueue, SetupIndex, Whittle
from baselines.policies.timetable import Timetable
from twoq_env.dynamics import State
from twoq_env.logs import ArrivalLog
from twoq_env.model import Ints, QueueModel
from twoq_env.scales import length_ranges, usual_rates
from twoq_env.view import View

Plain = dict[str, Any]

_ROOMY_TABLE, _MAX_TABLE = 1 << 16, 1 << 19
_MAX_ASKED = 5_000
_TIE = 1e-9
_EVERY_PRICE_UP_TO, _PRICE_STEP = 200, 1.03


@dataclass(frozen=True)
class DispatchRule:
    """A rule for these queues, in this order, which need not be that of a log.

    Attributes:
        policy: The "kind", which names a function of `standalone`, and its arguments. None for a
            user's own code.
        guard: The arguments of `standalone.guarded`.
        begin: Gives what a replay asks, if that is not `policy` itself.
    """

    queues: tuple[str, ...]
    policy: Plain | None
    guard: Plain | None = None
    begin: Callable[[], Choose] | None = field(default=None, compare=False)

    @property
    def kind(self) -> Callable[..., Choose] | None:
        return None if self.policy is None else standalone.KINDS[self.policy["kind"]]

    @property
    def arguments(self) -> Plain:
        return {key: value for key, value in (self.policy or {}).items() if key != "kind"}

    @property
    def timetables(self) -> list[Timetable]:
        """One, or one for each band of the clock. A live rule has none."""
        if self.kind is standalone.timetable:
            return [Timetable(**self.arguments)]
        return [Timetable(cycle) for cycle in self.arguments.get("cycles", ())]

    def within(self, limit_ns: int | None, model: QueueModel, log: ArrivalLog) -> "DispatchRule":
        """With a guard for this limit, if the rule is live."""
        if limit_ns is None or self.timetables:
            return self
        order, dynamics = [log.names.index(name) for name in self.queues], model.dynamics
        guard = {
            "limit_ns": limit_ns,
            "period_ns": log.period_ns,
            "setups": dynamics.setups[order].tolist(),
            "services": dynamics.services[order].tolist(),
            "capacity": model.capacity,
        }
        return replace(self, guard=guard)

    def longest_gap(self, model: QueueModel, log: ArrivalLog) -> float:
        """The most periods from a service of some queue to its next, whichever bands meet."""
        order, longest = np.array([log.names.index(name) for name in self.queues]), 0.0
        for one in self.timetables:
            for other in self.timetables:
                both = Timetable(order[[*one.cycle, *other.cycle]], order[list(one.lead_in)])
                longest = max(longest, longest_gap(model, both))
        return longest

    def replayed(self, model: QueueModel, log: ArrivalLog) -> Waits:
        kind, same_order = self.kind, self.queues == log.names
        if kind is standalone.timetable and same_order:
            return measure(model, log, by_timetable(model, log, self.timetables[0]))
        choose = self.begin() if self.begin else kind(**self.arguments)  # type: ignore[misc]
        if kind in standalone.BY_LENGTHS:
            if same_order and self.guard is None:
                served = by_counts(model, log.counts, lambda x, at: (choose(x, (), at, None), True))
                return measure(model, log, served)
            choose = _remembered(choose)
        if self.guard is not None:
            choose = standalone.guarded(choose, **self.guard)
        if not same_order:
            choose = _reordered(choose, [log.names.index(name) for name in self.queues])
        return measure(model, log, by_rule(model, log, choose))


def longest_gap(model: QueueModel, timetable: Timetable) -> float:
    lead_in, cycle = timetable.by_period(model)
    served = np.concatenate([lead_in, cycle, cycle])
    if len(set(timetable.cycle)) < model.n_queues:
        return math.inf
    gaps = (np.diff(np.flatnonzero(served == q), prepend=-1) for q in range(model.n_queues))
    return max(int(each.max()) for each in gaps)


def rule_of(policy: Policy, model: QueueModel, log: ArrivalLog) -> DispatchRule:
    """A baseline. One that has no formula in `standalone` becomes a table."""
    dynamics, ones = model.dynamics, np.ones(model.n_queues)
    if isinstance(policy, Timetable):
        form = plain(standalone.timetable, lead_in=policy.lead_in, cycle=policy.cycle)
    elif isinstance(policy, LongestQueue | CAW):
        weights = policy.priorities(View(model).observe(State(ones)).astype(np.float64))
        form = plain(standalone.weighted_length, weights=weights, power=1 + isinstance(policy, CAW))
    elif isinstance(policy, Whittle):
        form = _price_list(policy, model, log)
    elif isinstance(policy, SetupIndex):
        form = plain(
            standalone.setup_index,
            rates=usual_rates(model),
            costs=model.unit_costs,
            setups=dynamics.setups,
            services=dynamics.services,
            batch=model.capacity,
        )
    else:
        return _tabulated(policy, model, log)
    return DispatchRule(log.names, form)


def plain(kind: Callable[..., Choose], **arguments: Any) -> Plain:
    lists = {
        name: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
        for name, value in arguments.items()
    }
    return {"kind": kind.__name__, **lists}


def _price_list(policy: Whittle, model: QueueModel, log: ArrivalLog) -> Plain:
    top = 2 * int(max(length_ranges(model).max(), 2 * log.counts.max()))
    steps = math.ceil(math.log(max(1, top / _EVERY_PRICE_UP_TO), _PRICE_STEP))
    sparse = _EVERY_PRICE_UP_TO * _PRICE_STEP ** np.arange(1, steps + 1)
    knots = np.append(np.arange(min(top, _EVERY_PRICE_UP_TO) + 1), sparse).astype(np.int64)
    seen = View(model).observe(State(knots[:, None].repeat(model.n_queues, axis=1)))
    return plain(standalone.price_list, knots=knots, prices=policy.priorities(seen.astype(float)).T)


def _tabulated(policy: Policy, model: QueueModel, log: ArrivalLog) -> DispatchRule:
    """Where the table has no entry of its own, a replay without a capacity asks the policy, and
    keeps each answer that differs as an exception. So the saved rule decides as the replay did."""
    servers = model.n_queues if model.dynamics.timed else 1
    reach = policy.values.reach if isinstance(policy, OptimalPolicy) else length_ranges(model)
    # With a capacity, values extrapolated to a backlog can leave a queue unserved for good.
    extends = model.dynamics.empties
    room = extends * (_ROOMY_TABLE / servers / np.prod(reach + 1.0)) ** (1 / model.n_queues)
    tops, steps = (reach * np.clip(room, 1, 3)).astype(np.int64), np.ones(len(reach), np.int64)
    while servers * math.prod((sizes := tops // steps + 1).tolist()) > _MAX_TABLE:
        steps[sizes.argmax()] += 1 + steps[sizes.argmax()] // 8
    places, *cells = np.indices((servers, *sizes)).reshape(1 + len(sizes), -1)
    middles = np.minimum(np.transpose(cells) * steps + steps // 2, tops)
    entries = _answers(policy, model, middles, places).astype(np.uint8)
    packed = base64.b64encode(zlib.compress(entries.tobytes())).decode()
    form = plain(
        standalone.table, tops=tops, steps=steps, servers=servers, packed=packed, exceptions=[]
    )
    if not extends:
        return DispatchRule(log.names, form)
    look_up = standalone.table(**DispatchRule(log.names, form).arguments)
    listed = np.where(steps == 1, tops, -1).tolist()
    asked: dict[tuple[int, ...], int] = {}

    def choose(lengths: Sequence[int], waits: Sequence[float], server: int, clock: Any) -> int:
        queue, state = look_up(lengths, waits, server, clock), (server % servers, *lengths)
        if state not in asked and len(asked) < _MAX_ASKED and any(map(int.__gt__, lengths, listed)):
            asked[state] = int(_answers(policy, model, np.array([lengths]), np.array([server]))[0])
            if asked[state] != queue:
                form["exceptions"].append([*state, asked[state]])
        return asked.get(state, queue)

    return DispatchRule(log.names, form, begin=lambda: choose)


def _answers(policy: Policy, model: QueueModel, lengths: Ints, servers: Ints) -> Ints:
    state = State(lengths.astype(np.float64), servers, 0 * servers, 0 * servers)
    if not isinstance(policy, OptimalPolicy):
        return Asker(policy, View(model)).at(View(model).observe(state)).astype(np.int64)
    # Its values are extrapolated: the policy itself would solve again for each larger burst.
    q_values = policy.values.q_values(state)[0]
    return np.asarray((q_values <= q_values.min(axis=1, keepdims=True) * (1 + _TIE)).argmax(axis=1))


def _remembered(choose: Choose) -> Choose:
    @functools.lru_cache(REMEMBERED_STATES)
    def at(lengths: Sequence[int], server: int) -> int:
        return choose(lengths, (), server, None)

    return lambda lengths, waits, server, clock: at(tuple(lengths), server)


def _reordered(choose: Choose, order: list[int]) -> Choose:
    """`order` has the log's number for each of the rule's queues."""

    def in_log_order(
        lengths: Sequence[int], waits: Sequence[float], server: int, clock: Any
    ) -> int:
        seen = [lengths[q] for q in order], [waits[q] for q in order]
        return order[choose(*seen, order.index(server), clock)]

    return in_log_order
