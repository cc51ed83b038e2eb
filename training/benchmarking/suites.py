"""The named sets of settings that `benchmark` runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from baselines.paper import PRINTED, paper_model
from training.runs.storage import StoredModel
from twoq_env.errors import InputError
from twoq_env.model import Phases, QueueModel, family


@dataclass(frozen=True)
class Setting:
    """One task of a suite.

    Attributes:
        name: Its name in the results, which also names a folder.
        model: The system, a `QueueModel`.
        blind: Whether agents observe ages in place of lengths.
        train_on: The model that each learner and its budget get, if it is not `model`. It must
            show the same columns. Curves and scores are always those of `model`.
    """

    name: str
    model: StoredModel
    blind: bool = False
    train_on: StoredModel | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out an unused `train_on`, or the digests of stored learners would change."""
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Suite:
    """The settings that `benchmark` runs, and what it runs on them unless told otherwise.

    Attributes:
        name: The report's title. A folder belongs to one suite.
        settings: A tuple of `Setting`, each with its own name.
        algos: The built-in algorithms to run.
        seeds: The runs of each algorithm on each setting.
        steps: One budget for every algorithm. None leaves each to its own default.

    Example:
        >>> settings = tuple(Setting(f"r{r}", QueueModel((1, r))) for r in (3, 9))
        >>> Suite("ratios", settings, algos=("ppo", "dqn"), steps=100_000).seeds
        3
    """

    name: str
    settings: tuple[Setting, ...]
    algos: tuple[str, ...] = ("ppo",)
    seeds: int = 3
    steps: int | None = None


# The twelve cases of the paper's Table 1, with rates (1, r).
_PAPER = tuple(Setting(f"gamma{gamma}-r{r}", paper_model(gamma, r)) for gamma, r in PRINTED)
# The same, seen only by the queues' ages, and from the default start.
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
# The busy queue and the quiet one change places about every 50 periods, unseen.
_SWAPS = Phases([(1.8, 0.2), (0.2, 1.8)], [(0.98, 0.02), (0.02, 0.98)], hidden=True)
# The first queue is nearly idle, but for bursts of about 10 periods.
_BURSTS = Phases([(0.1, 1), (4, 1)], [(0.97, 0.03), (0.1, 0.9)])
_FRONTIER = (
    Setting("long-setup", QueueModel((1, 3), setup_times=(8, 8))),
    Setting("setups-and-capacity", QueueModel((1, 3), capacity=8, setup_times=(2, 2))),
    Setting("three-queues-setups", QueueModel((0.5, 1, 2), setup_times=(1, 1, 1))),
    Setting("hidden-phases", QueueModel((1, 1), phases=_SWAPS)),
    Setting("hidden-phases-setups", QueueModel((1, 1), setup_times=(3, 3), phases=_SWAPS)),
    Setting("bursts", QueueModel((2, 4), phases=_BURSTS)),
    Setting("uneven", QueueModel((1, 300))),
    Setting("sixteen-queues", QueueModel(np.geomspace(0.25, 8, 16).round(4))),
)


def _mirrored(rate: float, swaps: float, busy: float = 1.8, **fields: Any) -> QueueModel:
    """Return two queues, of which a hidden one is busy. `swaps` is the chance that they swap."""
    quiet = round(2 - busy, 6)
    stays = round(1 - swaps, 6)
    factors = [(busy, quiet), (quiet, busy)]
    phases = Phases(factors, [(stays, swaps), (swaps, stays)], hidden=True, initial=(0.5, 0.5))
    return QueueModel((rate, rate), phases=phases, **fields)


_MEMORY = (
    Setting("swaps", _mirrored(1, swaps=0.02)),
    Setting("seesaw", _mirrored(1, swaps=0.95, busy=1.9)),
    Setting("unknown-rates", _mirrored(0.4, swaps=0)),
    Setting("quiet", _mirrored(0.15, swaps=0.005, setup_times=1)),
    Setting("very-quiet", _mirrored(0.1, swaps=0.005, setup_times=3)),
)

_TRAINING_POINTS = range(1, 257)
_HALTON_BASES = (2, 3, 5)


def _log_uniform(points: range, *ranges: tuple[float, float]) -> list[list[float]]:
    """Return rates that are spread evenly over the logarithms of one range for each queue.

    They are these points of Halton's sequence, to three digits. No generator could change them.
    """

    def digits_reversed(number: int, base: int) -> float:
        rest, last = divmod(number, base)
        return (last + digits_reversed(rest, base)) / base if number else 0.0

    return [
        [
            float(f"{low * (high / low) ** digits_reversed(point, base):.3g}")
            for base, (low, high) in zip(_HALTON_BASES, ranges, strict=False)
        ]
        for point in points
    ]


_TWO = [(0.5, 10.0)] * 2
_THREE = [(0.5, 4.0)] * 3
_TWO_TRAINED = family(_log_uniform(_TRAINING_POINTS, *_TWO))
_THREE_TRAINED = family(_log_uniform(_TRAINING_POINTS, *_THREE))
# The members that are scored come from much later in the sequence than those that are trained on.
_SLOW_AND_FAST = _log_uniform(range(1001, 1009), (0.2, 5), (10, 30))
_EITHER_ORDER = [*_SLOW_AND_FAST[:4], *(rates[::-1] for rates in _SLOW_AND_FAST[4:])]
_TRANSFER = (
    Setting("interpolate", family(_log_uniform(range(1001, 1017), *_TWO)), train_on=_TWO_TRAINED),
    Setting("extrapolate", family(_EITHER_ORDER), train_on=_TWO_TRAINED),
    Setting(
        "three-queues", family(_log_uniform(range(1001, 1009), *_THREE)), train_on=_THREE_TRAINED
    ),
    Setting(
        "setups",
        family(_log_uniform(range(1017, 1025), *_TWO), setup_times=2),
        train_on=replace(_TWO_TRAINED, setup_times=(2, 2)),
    ),
)

SUITES = {
    "paper": Suite("paper", _PAPER, ("ppo", "dqn", "a2c"), seeds=5),
    "blind": Suite("blind", _BLIND),
    "hard": Suite("hard", _HARD),
    "frontier": Suite("frontier", _FRONTIER, ("ppo", "dqn", "a2c"), steps=50_000),
    "memory": Suite("memory", _MEMORY, ("ppo", "ppo_lstm"), steps=1_200_000),
    "transfer": Suite("transfer", _TRANSFER, ("ppo", "dqn", "a2c"), seeds=5, steps=2_000_000),
}


def only(suite: Suite, names: list[str]) -> Suite:
    """Return the suite with only the settings of these names."""
    known = [setting.name for setting in suite.settings]
    for name in names:
        if name not in known:
            raise InputError(f"{suite.name} has no setting {name!r}; it has {', '.join(known)}")
    return replace(suite, settings=tuple(each for each in suite.settings if each.name in names))
