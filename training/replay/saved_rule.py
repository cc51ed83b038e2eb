"""`rule.json`: a dispatch rule as data, which a later replay can load."""

from typing import Annotated, Any, Self

from pydantic import Field, PositiveInt, model_validator

from baselines.dispatch.kinds import AnyKind
from baselines.dispatch.kinds.guard import Guard
from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import Study
from training.runs.storage import Record, StoredModel
from twoq_env.logs.options import name_key

RULE_FILE = "rule.json"

# Version 1 had these in its code. They are spelled out, so that they stay as they were even if
# the baseline is tuned again.
_SETUP_INDEX_OF_VERSION_1 = {"full_enough": 0.6, "refill_divisor": 3, "tie": 0}


class SavedRule(Record):
    """A rule, and what it was made for.

    Attributes:
        name: Its row in the replay that made it.
        queues: The names of the queues. Every list by queue is in this order.
        period_ns: The length of a period.
        timezone: The zone of the clock, for a rule that goes by it. None if the log named none.
        model: What it was fitted to.
        empty_services: Whether that server gave an empty service its full time.
        stays_when_idle: Whether it stays while nobody waits, whatever the policy says.
        guard: Keeps a limit on waits, if there was one.
        policy: What decides.
    """

    FORMAT = "twoq-rule"
    VERSION = 3

    name: str
    queues: tuple[str, ...]
    period_ns: PositiveInt
    timezone: str | None
    model: StoredModel
    empty_services: bool
    stays_when_idle: bool
    guard: Guard | None
    policy: Annotated[AnyKind, Field(discriminator="kind")]

    @classmethod
    def of(cls, name: str, rule: DispatchRule, made_for: Study) -> Self:
        """Return the record of a rule. The study has its queues in the rule's order."""
        fields = {
            "name": name,
            "queues": rule.queues,
            "period_ns": made_for.fitted.period_ns,
            "timezone": rule.zone,
            "model": made_for.model,
            "empty_services": made_for.simulator.empty_services,
            "stays_when_idle": rule.stays_when_idle,
            "guard": rule.guard,
            "policy": rule.policy,
        }
        return cls.model_validate(fields)

    @classmethod
    def upgraded(cls, content: dict[str, Any], version: int) -> dict[str, Any]:
        """Return an older version's content as today's."""
        if version == 1:
            policy = content["policy"]
            if policy["kind"] == "setup_index":
                policy = {**policy, **_SETUP_INDEX_OF_VERSION_1}
            # It recorded no zone, and went by the clock of whichever log it was given.
            content = {**content, "policy": policy, "timezone": None}
        if version <= 2:
            # Every service took its full time, and the policy alone decided at empty queues.
            guard = content["guard"] and {**content["guard"], "empty_services": True}
            content = {**content, "guard": guard, "empty_services": True, "stays_when_idle": False}
        return content

    @property
    def rule(self) -> DispatchRule:
        """The rule, ready to be replayed."""
        return DispatchRule(
            self.queues, self.policy, self.guard, self.timezone, self.stays_when_idle
        )

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        n_queues = self.model.n_queues
        names_fit = len(set(map(name_key, self.queues))) == len(self.queues) == n_queues
        guard_fits = self.guard is None or self.guard.fits(n_queues)
        if not (names_fit and guard_fits and self.policy.fits(n_queues)):
            # Pydantic collects a ValueError, and `load` then names the damaged file.
            raise ValueError(f"its parts do not fit {n_queues} queues")
        return self
