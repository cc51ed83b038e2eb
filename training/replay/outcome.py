"""All that a replay found, and its rows and JSON."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from baselines.dispatch.bands import SECONDS_AN_HOUR, follows_the_clock
from baselines.dispatch.choice import Choice, recommend
from baselines.dispatch.comparison import Comparison
from baselines.dispatch.hindsight import Hindsight
from baselines.dispatch.kinds.timetables import ClockBands, FixedTimetable
from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import OLDEST_FIRST, ROUND_ROBIN, Study
from baselines.dispatch.wait_groups import WaitGroups
from baselines.dispatch.waits import groups_of
from baselines.policies.timetable import Timetable, same_cycle
from baselines.timetables.search import best_timetable
from training import wording
from training.replay.server import settings_by_queue
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import SECOND


@dataclass(frozen=True)
class Outcome:
    """The results of one replay. Every time in its rows and JSON is in seconds.

    Attributes:
        log: The whole log.
        study: The model that was fitted to it.
        comparison: The waits of every rule.
        hindsight: The least wait that any rule could have had.
    """

    log: ArrivalLog
    study: Study
    comparison: Comparison
    hindsight: Hindsight

    @cached_property
    def choice(self) -> Choice:
        """The recommended rule, with the reasons for passing over the others."""
        return recommend(self.comparison)

    @property
    def compared_with(self) -> str:
        """The rule that most servers run, unless that is the recommendation."""
        return ROUND_ROBIN if self.choice.name == OLDEST_FIRST else OLDEST_FIRST

    @cached_property
    def fixed_timetables(self) -> list[str]:
        """The built-in timetables that need no clock: those that kept the limit, by their waits.

        If none kept it, the others are listed.
        """
        shown = self.comparison.shown

        def fixed(names: list[str]) -> list[str]:
            built_in = [name for name in names if name in self.comparison.baselines]
            return [
                name for name in built_in if isinstance(shown.rules[name].policy, FixedTimetable)
            ]

        return fixed(self.comparison.timetables) or fixed(shown.timetables(limit_ns=None))

    @cached_property
    def rush_hours(self) -> bool:
        """Whether the mix of arrivals follows the time of day."""
        return follows_the_clock(self.log)

    def is_proven_best(self, timetable: Timetable) -> bool:
        """Return whether this cycle is that of the model's proven best timetable."""
        best = best_timetable(self.study.model)
        return best.proven and same_cycle(best, timetable)

    def model_warnings(self) -> list[str]:
        """Return what is amiss with the fitted model, but for the fit itself."""
        return wording.model_warnings(self.study.scorer)

    def queue_rows(self) -> list[dict[str, Any]]:
        """Return each queue's fit, its waits under the recommended rule, and its settings."""
        log = self.study.fitted
        period = log.period_ns / SECOND
        ratios = log.variance_to_mean
        settings = settings_by_queue(self.study.model)
        groups = groups_of(self.comparison.shown.waits[self.choice.name])
        return [
            {
                "name": log.names[queue],
                "arrivals": rows.arrivals,
                "rate": rows.arrivals / log.periods,
                "variance_to_mean": float(ratios[queue]),
                **_wait_figures(groups[queue]),
                "setup_time": settings["setup_times"][queue] * period,
                "service_time": settings["service_times"][queue] * period,
                "holding_cost": settings["holding_costs"][queue],
            }
            for queue, rows in enumerate(log.rows)
        ]

    def policy_rows(self) -> list[dict[str, Any]]:
        """Return each rule's waits, the least weighted wait first."""
        shown = self.comparison.shown
        held_out = self.comparison.held_out
        rows = []
        for name, waits in shown.waits.items():
            was_held_out = held_out.unseen and name in held_out.waits
            rows.append(
                {
                    "name": name,
                    "mean_wait": waits.mean_wait,
                    "p95_wait": waits.p95_wait,
                    "max_wait": waits.max_wait,
                    "weighted_wait": waits.weighted_wait,
                    "unserved": waits.unserved,
                    "changes": shown.changes[name],
                    "timetable": _described(shown.rules[name]),
                    "held_out_wait": held_out.waits[name].weighted_wait if was_held_out else None,
                }
            )
        return rows

    def as_json(self) -> dict[str, Any]:
        """Return everything, as `twoq replay --json` prints it."""
        log = self.log
        study = self.study
        timetable = self.comparison.shown.rules[self.fixed_timetables[0]].timetables[0]
        return {
            "recommended": self.choice.name,
            "saving": self._saving(),
            "hindsight": asdict(self.hindsight),
            "wait_limit": None if study.limit_ns is None else study.limit_ns / SECOND,
            "rush_hours": self.rush_hours,
            "timezone": log.zone,
            "period": log.period_ns / SECOND,
            "periods": log.periods,
            "fitted_periods": study.fitted.periods,
            "scored_periods": study.scored.periods,
            "queues": self.queue_rows(),
            "model": asdict(study.model),
            "warnings": self._fit_warnings() + self.model_warnings(),
            "timetable": {
                "lead_in": [log.names[queue] for queue in timetable.lead_in],
                "cycle": [log.names[queue] for queue in timetable.cycle],
                "proven": self.is_proven_best(timetable),
            },
            "policies": self.policy_rows(),
        }

    def _saving(self) -> dict[str, Any] | None:
        held_out = self.comparison.held_out
        if not held_out.can_tell:
            return None
        saving = held_out.saving(self.choice.name, self.compared_with)
        return {
            "against": self.compared_with,
            "share": saving.share,
            "interval": saving.interval,
            "clear": saving.clear,
            "held_out_periods": held_out.log.periods,
        }

    def _fit_warnings(self) -> list[str]:
        return [
            f"Poisson is a poor fit for {name}: its arrivals are "
            f"{'burstier' if ratio > 1 else 'more regular'} (variance {ratio:.2f} times the mean), "
            "so a rule built from the model need not be best on the log"
            for name, ratio in self.study.poor_fits().items()
        ]


def band_hours(bands: ClockBands) -> list[str]:
    """Return each band's hours, such as "06:00 to 10:00"."""
    starts = []
    for start in bands.starts:
        hours, seconds = divmod(start, SECONDS_AN_HOUR)
        starts.append(f"{hours:02}:{seconds // 60:02}")
    ends = [*starts[1:], starts[0]]
    return [f"{start} to {end}" for start, end in zip(starts, ends, strict=True)]


def _described(rule: DispatchRule) -> str | None:
    """Return a rule's timetables in full, for one cell of a table. None for a live rule."""
    texts = [timetable.describe(rule.queues) for timetable in rule.timetables]
    if isinstance(rule.policy, ClockBands):
        zone = "" if rule.zone is None else f" {rule.zone}"
        hours = band_hours(rule.policy)
        texts = [f"{when}{zone}: {text}" for when, text in zip(hours, texts, strict=True)]
    return "; ".join(texts) or None


def _wait_figures(groups: WaitGroups) -> dict[str, float | None]:
    if groups.customers == 0:
        return {"mean_wait": None, "p95_wait": None, "max_wait": None}
    return {
        "mean_wait": groups.mean(),
        "p95_wait": float(groups.quantiles(0.95)),
        "max_wait": float(groups.waits.max()),
    }
