"""From a log to a dispatch rule: fit a model, build policies from it, and replay them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from baselines.dispatch.waits import Waits, replay
from baselines.policies.asking import Policy
from baselines.policies.timetable import Timetable, round_robin
from baselines.scoring.yardstick import Yardstick, yardstick_for
from twoq_env.logs import ArrivalLog
from twoq_env.model import Progress, QueueModel
from twoq_env.view import View

_POOR_FIT = 1.25  # a variance-to-mean ratio past this, or its inverse, matters in practice


@dataclass(frozen=True)
class Study:
    """Policies are built from `fitted` alone and scored on `scored`. These are one and the
    same log, unless a share of it is set aside for scoring."""

    fitted: ArrivalLog
    scored: ArrivalLog
    model: QueueModel

    @property
    def yardstick(self) -> Yardstick:
        return yardstick_for(View(self.model))

    def baselines(self) -> dict[str, Policy]:
        # On a log, round robin is the plain rule that begins with queue 0.
        return {**self.yardstick.policies, "round-robin": round_robin(self.model)}

    def poor_fits(self) -> dict[str, float]:
        """The queues whose variance-to-mean ratio is too far from 1 to be chance."""
        log = self.fitted
        chance = 3 * (2 / log.periods) ** 0.5
        return {
            name: ratio
            for name, ratio in zip(log.names, log.variance_to_mean.tolist(), strict=True)
            if abs(ratio - 1) > chance and not 1 / _POOR_FIT <= ratio <= _POOR_FIT
        }

    def replayed(self, policies: Mapping[str, Policy], progress: Progress) -> dict[str, Waits]:
        """Best first."""
        waits = {}
        for done, (name, policy) in enumerate(policies.items()):
            progress(done, len(policies))
            waits[name] = replay(self.model, self.scored, policy)
        return dict(sorted(waits.items(), key=lambda item: item[1].weighted_wait))


def fit(log: ArrivalLog, train_share: float | None, fields: Mapping[str, Any]) -> Study:
    """`fields` are the `QueueModel`'s, but for the rates."""
    fitted, scored = (log, log) if train_share is None else log.split(train_share)
    for name, rate in zip(log.names, fitted.rates, strict=True):
        if rate == 0:
            raise ValueError(
                f"{name!r} has no arrivals in the part that is fitted; raise --train-share, or "
                "leave that queue out"
            )
    return Study(fitted, scored, QueueModel(fitted.rates.tolist(), **fields))


def best_replayed_timetable(
    policies: Mapping[str, Policy], waits: Mapping[str, Waits]
) -> tuple[str, Timetable]:
    return next((name, each) for name in waits if isinstance(each := policies[name], Timetable))
