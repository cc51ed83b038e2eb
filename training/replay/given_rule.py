"""The rule that a user brings to a replay: a saved one, or a function of their own."""

from dataclasses import dataclass
from pathlib import Path

from baselines.dispatch.rules import DispatchRule
from baselines.dispatch.study import Study
from training.replay.rule_sources import own_rule
from training.replay.saved_rule import RULE_FILE, SavedRule
from training.replay.server import BY_QUEUE, named_form, settings_by_queue
from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import name_key, spell_duration
from twoq_env.phrases import listed

# The names of their rows in the results.
SAVED = "saved-rule"
OWN = "your-rule"


@dataclass(frozen=True)
class GivenRule:
    """A user's rule, ready to be replayed.

    Attributes:
        name: The name of its row.
        rule: The rule.
        saved: Its record, unless it is a function.
        warnings: Where this replay differs from what the rule was made for.
    """

    name: str
    rule: DispatchRule
    saved: SavedRule | None
    warnings: list[str]


def load_rule(spec: str, study: Study) -> GivenRule:
    """Load a `rule.json`, the folder that holds one, or a function named as MODULE:FUNCTION.

    Raises:
        InputError: If it cannot be loaded, or was made for other queues or another period.
    """
    path = Path(spec)
    log = study.scored
    _, colon, function_name = spec.rpartition(":")
    if colon and function_name.isidentifier() and not path.exists():
        rule = own_rule(spec, log.names)
        return GivenRule(OWN, rule, None, _clock_warnings(spec, rule, log))
    if path.suffix == ".py":
        raise InputError(f"`rule` needs the function too, such as {spec}:decide")

    saved = SavedRule.load(path / RULE_FILE if path.is_dir() else path)
    _check_fits(spec, saved, log)
    warnings = _server_warnings(spec, saved, study)
    return GivenRule(SAVED, saved.rule, saved, warnings + _clock_warnings(spec, saved.rule, log))


def _check_fits(spec: str, saved: SavedRule, log: ArrivalLog) -> None:
    if saved.period_ns != log.period_ns:
        period = spell_duration(saved.period_ns)
        raise InputError(f"{spec} was made for a period of {period}; give `period={period!r}`")

    in_log = set(map(name_key, log.names))
    missing = [name for name in saved.queues if name_key(name) not in in_log]
    if missing:
        raise InputError(
            f"{spec} serves {listed(missing, quoted=True)}, but this log's queues are "
            f"{listed(log.names, quoted=True)}; name the queues as in the rule, or pick them with "
            "`queues`"
        )
    in_rule = set(map(name_key, saved.queues))
    extra = [name for name in log.names if name_key(name) not in in_rule]
    if extra:
        raise InputError(
            f"{spec} does not know {listed(extra, quoted=True)}; pick "
            f"{listed(saved.queues, quoted=True)} with `queues`"
        )

    if saved.policy.reads_clock and log.start_clock_ns is None:
        raise InputError(f"{spec} goes by the clock; give a log whose times have a time of day")


def _server_warnings(spec: str, saved: SavedRule, study: Study) -> list[str]:
    """Compare the settings queue by queue, since the traffic may have changed their order."""
    model = study.model
    log = study.scored
    places = [log.queue_index(name) for name in saved.queues]
    then = settings_by_queue(saved.model)
    now = settings_by_queue(model)
    warnings = []
    for setting in BY_QUEUE:
        if then[setting] != [now[setting][place] for place in places]:
            made_for = named_form(setting, saved.model, saved.queues, log.period_ns)
            replayed_with = named_form(setting, model, log.names, log.period_ns)
            warnings.append(
                f"{spec} was made for `{setting}={made_for!r}`, and is replayed with "
                f"{replayed_with}"
            )
    if saved.model.capacity != model.capacity:
        warnings.append(
            f"{spec} was made for `capacity` {saved.model.capacity or 'none'}, and is replayed "
            f"with {model.capacity or 'none'}"
        )
    if saved.empty_services != study.simulator.empty_services and max(now["service_times"]) > 1:
        made, replayed = ("with", "without") if saved.empty_services else ("without", "with")
        warnings.append(f"{spec} was made {made} `empty_services`, and is replayed {replayed} it")
    return warnings


def _clock_warnings(spec: str, rule: DispatchRule, log: ArrivalLog) -> list[str]:
    """Say what is assumed, where the log's clock cannot be turned into the rule's."""
    if rule.zone is not None and rule.on_its_clock(log).zone != rule.zone:
        return [
            f"{spec} goes by the clock in {rule.zone}, and the log's clock is taken to be that "
            "one; if it is not, give the log's zone with `timezone`"
        ]
    if rule.zone is None and rule.policy.reads_clock and log.zone is not None:
        return [
            f"{spec} does not record the zone of its clock, which is taken to be {log.zone}; if it "
            "is not, give that zone with `timezone`"
        ]
    return []
