"""What the user says about the server, and which queue each value belongs to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from twoq_env.errors import InputError
from twoq_env.logs import ArrivalLog
from twoq_env.logs.options import spell_duration
from twoq_env.model import QueueModel
from twoq_env.model_file import model_from_table, read_toml
from twoq_env.phrases import listed

BY_QUEUE = ("setup_times", "service_times", "holding_costs")
"""The settings that have a value for each queue."""

SHARED_CAPACITY = "a capacity cannot differ by queue"

_USELESS_KEYS = {
    "phases": "the log itself says how the arrivals vary",
    "start": "a replay begins with empty queues",
}


@dataclass(frozen=True)
class Server:
    """The fields of a model, but for its rates, which only the log can give.

    A setting in `BY_QUEUE` is a dict by queue name, or a list in the order of the log's queues. A
    time may also be one number for all queues. Times are in periods.

    Attributes:
        given: The fields that were given directly. They override the file's.
        path: The model file, if there is one.
        in_file: Its fields.
    """

    given: Mapping[str, Any]
    path: Path | None = None
    in_file: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_file(cls, path: Path, given: Mapping[str, Any]) -> "Server":
        """Read a model file. Its values are checked later, when the queues are known."""
        in_file = read_toml(path)
        for key, reason in _USELESS_KEYS.items():
            if key in in_file:
                raise InputError(f"{path} has {key}, but {reason}; use a copy of it without {key}")
        if isinstance(in_file.get("capacity"), Mapping | list):
            raise InputError(f"{path} must give one capacity for all queues, as {SHARED_CAPACITY}")
        return cls(given, path, in_file)

    def model(self, log: ArrivalLog, rates: Sequence[float]) -> QueueModel:
        """Return the model with these rates, and with each setting at its queue in the log."""
        fields = {**self.in_file, **self.given, "rates": rates}
        for setting in BY_QUEUE:
            if isinstance(fields.get(setting), Mapping):
                fields[setting] = _in_log_order(self._label(setting), fields[setting], log)
        return model_from_table(fields)

    def notes(self, model: QueueModel, log: ArrivalLog) -> list[str]:
        """Return what the user should know of how the settings became this model."""
        notes = []
        if "rates" in self.in_file:
            notes.append(f"The rates come from the log, in place of those in {self.path}.")
        fields = {**self.in_file, **self.given}
        for setting in BY_QUEUE:
            values = fields.get(setting)
            if isinstance(values, list) and len(set(values)) > 1 and not log.order_given:
                named = named_form(setting, model, log.names, log.period_ns)
                notes.append(
                    f"warning: the values of {self._label(setting)} went to the queues in order "
                    "of traffic, least first, which another log can change. If that is what you "
                    f"meant, write `{setting}={named!r}`"
                )
        return notes

    def _label(self, setting: str) -> str:
        return f"`{setting}`" if setting in self.given else f"{setting} in {self.path}"


def settings_by_queue(model: QueueModel) -> dict[str, list[float]]:
    """Return each setting in `BY_QUEUE`, with its defaults filled in. Times are in periods."""
    return {
        "setup_times": model.dynamics.setups.tolist(),
        "service_times": model.dynamics.services.tolist(),
        "holding_costs": model.unit_costs.tolist(),
    }


def named_form(setting: str, model: QueueModel, names: Sequence[str], period_ns: int) -> str:
    """Write one of the model's settings by queue name, such as "tiny=1s,big=8s"."""

    def spell(value: float) -> str:
        if setting == "holding_costs" or value == 0:
            return f"{value:.15g}"
        return spell_duration(int(value) * period_ns)

    values = settings_by_queue(model)[setting]
    return ",".join(f"{name}={spell(value)}" for name, value in zip(names, values, strict=True))


def _in_log_order(label: str, by_name: Mapping[str, Any], log: ArrivalLog) -> list[Any]:
    """Return the values in the order of the log's queues, each of which must be named once."""
    by_queue = {}
    for name, value in by_name.items():
        try:
            queue = log.queue_index(name)
        except InputError:
            raise InputError(
                f"{label} names {name!r}, but the queues of this replay are "
                f"{listed(log.names, quoted=True)}"
            ) from None
        if queue in by_queue:
            raise InputError(f"{label} names {log.names[queue]!r} twice; give each queue once")
        by_queue[queue] = value

    unnamed = [name for queue, name in enumerate(log.names) if queue not in by_queue]
    if unnamed:
        raise InputError(
            f"{label} has no value for {listed(unnamed, quoted=True)}; name every queue"
        )
    return [by_queue[queue] for queue in range(len(log.names))]
