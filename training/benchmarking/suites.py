"""The named sets of settings that `benchmark` runs."""

from dataclasses import dataclass, replace

from baselines.paper import PRINTED, paper_model
from training.runs.storage import StoredModel
from twoq_env.model import QueueModel


@dataclass(frozen=True)
class Setting:
    """One task of a suite. The name becomes a folder's."""

    name: str
    model: StoredModel
    blind: bool = False


@dataclass(frozen=True)
class Suite:
    """`algos`, `seeds` and `steps` are what a run of the suite uses unless told otherwise.

    `steps` is one budget for every algorithm. None leaves each to its own default.
    """

    name: str
    settings: tuple[Setting, ...]
    algos: tuple[str, ...] = ("ppo",)
    seeds: int = 3
    steps: int | None = None


_PAPER = tuple(Setting(f"gamma{gamma}-r{r}", paper_model(gamma, r)) for gamma, r in PRINTED)
_BLIND = tuple(Setting(each.name, replace(each.model, start=None), blind=True) for each in _PAPER)
_HARD = (
    Setting("three-queues", QueueModel((1, 2, 4))),
    Setting("three-queues-skewed", QueueModel((1, 4, 16))),
    Setting("four-queues", QueueModel((0.5, 1, 2, 4))),
    Setting("holding-costs", QueueModel((1, 9), holding_costs=(20, 1))),
    Setting("capacity", QueueModel((1, 9), capacity=12)),
    Setting("capacity-and-costs", QueueModel((2, 3), holding_costs=(3, 1), capacity=6)),
    Setting("eight-queues", QueueModel((0.25, 0.5, 0.75, 1, 2, 3, 4, 8))),
)

SUITES = {
    "paper": Suite("paper", _PAPER, ("ppo", "dqn", "a2c"), seeds=5),
    "blind": Suite("blind", _BLIND),
    "hard": Suite("hard", _HARD),
}


def suite_named(name: str) -> Suite:
    if name not in SUITES:
        raise ValueError(f"the suite must be one of {', '.join(SUITES)}; got {name!r}")
    return SUITES[name]


def only(suite: Suite, names: list[str]) -> Suite:
    known = [setting.name for setting in suite.settings]
    for name in names:
        if name not in known:
            raise ValueError(f"{suite.name} has no setting {name!r}; it has {', '.join(known)}")
    return replace(suite, settings=tuple(each for each in suite.settings if each.name in names))
