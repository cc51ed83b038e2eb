"""A user's learner: what can be known of it beforehand, and how it is called."""

import functools
import inspect
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any

from baselines.policies.checked import Policy
from training.learners import identity
from training.learners.budget import learn_on_budget
from training.learners.user_code import UserCode
from training.runs.job import Job, Learn, Learned, curve_left_on
from training.runs.run import LearnerRecord
from twoq_env.errors import InputError

LearnerFunction = Callable[..., Policy]
"""Takes a model, a seed and perhaps a `Budget`, and returns a trained policy."""

# A larger array, such as a layer's weights, would swamp results.csv and the report.
_MOST_NUMBERS_SHOWN = 100

# A function that runs in this process may change its own values, as by appending to a list of
# losses. It is still the same learner, so its identity afterwards leads back to the one before.
_identity_before: dict[identity.Identity, identity.Identity] = {}


@dataclass(frozen=True)
class Learner:
    """A user's learner.

    Attributes:
        code: The function, or where to find it.
        takes_budget: Whether it has a third parameter without a default, and so is counted.
        record: What is stored of it with each run.
    """

    code: LearnerFunction | UserCode
    takes_budget: bool
    record: LearnerRecord

    @classmethod
    def of(cls, code: LearnerFunction | UserCode) -> "Learner":
        """Inspect a learner without calling it.

        Raises:
            InputError: A learner from a file cannot be imported, or has the wrong parameters.
        """
        with _imported(code) as function:
            if isinstance(code, UserCode):
                _check_parameters(code, function)
            found = _identity_of(code, function)
            settings = _storable(_further_arguments(function))
            takes_budget = _takes(function, 3) and not _takes(function, 2)
        record = LearnerRecord(_name(code), found.fingerprint, settings, found.method, found.unread)
        return cls(code, takes_budget, record)

    def restored(self, scratch: Path) -> "Learner":
        """Return the learner with its files as they were when the benchmark began."""
        if isinstance(self.code, UserCode):
            return replace(self, code=self.code.restored(scratch))
        return self

    @contextmanager
    def loaded(self) -> Iterator[Learn]:
        """Give the function that learns. The user's code stays importable until the block ends."""
        with _imported(self.code) as function:
            yield functools.partial(self._learn, function)

    @contextmanager
    def keeping_identity(self) -> Iterator[None]:
        """Let the function change its own values in this block, and be the same learner after."""
        try:
            yield
        finally:
            if not isinstance(self.code, UserCode):
                before = identity.Identity(self.record.fingerprint, "function", self.record.unread)
                _identity_before[identity.of_function(self.code)] = before

    def _learn(self, function: LearnerFunction, job: Job) -> Learned:
        if not self.takes_budget:
            policy = function(job.training_view.model, job.seed)
            # A curve from `train` is for the model that was learned on.
            curve = curve_left_on(policy, job) if job.training_view == job.view else []
            return Learned(policy, curve, learner=self.record)
        learned, recorded = learn_on_budget(function, job)
        settings = self.record.settings | _storable(recorded)
        return replace(learned, learner=replace(self.record, settings=settings))


def _imported(code: LearnerFunction | UserCode) -> AbstractContextManager[LearnerFunction]:
    return code.imported() if isinstance(code, UserCode) else nullcontext(code)


def _identity_of(code: LearnerFunction | UserCode, function: LearnerFunction) -> identity.Identity:
    if isinstance(code, UserCode) and code.sources:  # an installed module has none
        return identity.of_files(code)
    found = identity.of_function(function)
    return _identity_before.get(found, found)


def _name(code: LearnerFunction | UserCode) -> str:
    if isinstance(code, UserCode):
        return f"{code.module}:{code.function}"
    function = code.func if isinstance(code, functools.partial) else code
    return getattr(function, "__name__", type(function).__name__)


def _signature(function: LearnerFunction) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # compiled code need not have one
        return None


def _takes(function: LearnerFunction, count: int) -> bool:
    """Tell whether the function accepts so many positional arguments. If in doubt, it does."""
    signature = _signature(function)
    try:
        if signature is not None:
            signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _check_parameters(code: UserCode, function: LearnerFunction) -> None:
    """Refuse a function that a run could not call, before any run is started."""
    plain = function.func if isinstance(function, functools.partial) else function
    signature = _signature(plain)
    if signature is None:
        return
    try:
        signature.bind_partial(None, None, **code.arguments)
    except TypeError as error:
        if code.arguments:
            raise InputError(f"{_name(code)} takes {signature}: {error}") from None
    budget = signature.parameters.get("budget")
    if "budget" in code.arguments and budget is not None and budget.default is budget.empty:
        raise InputError(
            f"the benchmark hands {_name(code)} its budget, so leave that argument out; `steps` "
            "sets its size"
        )
    if not (_takes(function, 2) or _takes(function, 3)):
        raise InputError(
            f"a learner takes (model, seed, budget) or (model, seed), but {_name(code)} takes "
            f"{signature}; give any further parameters defaults or values"
        )


def _further_arguments(function: LearnerFunction) -> dict[str, Any]:
    """Return the values that the parameters after the model and the seed will have."""
    signature = _signature(function)
    parameters = list(signature.parameters.values())[2:] if signature else []
    values = {each.name: each.default for each in parameters if each.default is not each.empty}
    if isinstance(function, functools.partial):
        values |= function.keywords  # a signature leaves out those that go to **keywords
    return values


def _storable(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings as JSON can hold them, and as text where it cannot."""

    def simplified(value: Any) -> Any:
        if is_dataclass(value) and not isinstance(value, type):
            return asdict(value)
        if hasattr(value, "tolist") and not isinstance(value, type):
            shape = tuple(getattr(value, "shape", ()))
            if math.prod(shape) > _MOST_NUMBERS_SHOWN:
                return f"{type(value).__name__} of shape {shape}"
            return value.tolist()
        return re.sub(r" at 0x\w+", "", repr(value))  # an address differs from run to run

    def stored(value: Any) -> Any:
        try:
            # JSON has no NaN or Infinity, so those are read back as text.
            return json.loads(json.dumps(value, default=simplified), parse_constant=str)
        except (TypeError, ValueError, RuntimeError):  # the last is from a sparse tensor's tolist
            return repr(value)

    return {name: stored(value) for name, value in settings.items()}
