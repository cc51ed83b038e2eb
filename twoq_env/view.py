"""What a policy sees of a system."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from twoq_env.checks import MAX_RATE, flag, whole_number
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, checked_model
from twoq_env.scales import usual_ages, usual_lengths, usual_rates
from twoq_env.types import Flags, Floats, Ints, Observations

_SAMPLE_PHASES = 6
_SAMPLE_MEMBERS = 3
_LEAST_SCALE = 0.25  # so that one customer in a nearly idle queue is no huge input
_FEW_COLUMNS = 2  # a one-hot this narrow is quicker to write column by column
_LARGEST_WHOLE_FLOAT32 = 2**24  # beyond it, a float32 skips whole numbers


@dataclass(frozen=True)
class View:
    """What a policy sees of a model's state.

    An observation holds, in this order:

    1. the queue lengths, or their ages if `blind`;
    2. with set-up or service times, the server's position (one-hot) and its busy periods;
    3. with phases that are not hidden, the phase: one-hot, or as its rates.

    Attributes:
        model: The system.
        blind: Whether ages are observed in place of lengths.
        max_length: Clips the lengths or ages that are observed, and nothing else.
    """

    model: QueueModel
    blind: bool = False
    max_length: int | None = None

    def __post_init__(self) -> None:
        checked_model(self.model)
        self.__dict__["blind"] = flag("blind", self.blind)
        if self.max_length is not None:
            least = 2 if self.blind else 1  # the space must hold two values
            self.__dict__["max_length"] = whole_number(
                "max_length", self.max_length, least, _LARGEST_WHOLE_FLOAT32
            )

    @cached_property
    def position_columns(self) -> slice:
        """The columns of the server's position. There may be none."""
        n = self.model.n_queues
        return slice(n, 2 * n if self.model.dynamics.timed else n)

    @cached_property
    def busy_column(self) -> int | None:
        """The column of the server's busy periods, if there is one."""
        return self.position_columns.stop if self.model.dynamics.timed else None

    @cached_property
    def phase_columns(self) -> slice:
        """The columns of the phase. There may be none."""
        first = self.model.n_queues if self.busy_column is None else self.busy_column + 1
        n_shown = self.model.dynamics.n_phases if self.shows_phase else 0
        if self.shows_rates:
            n_shown = self.model.n_queues
        return slice(first, first + n_shown)

    @cached_property
    def width(self) -> int:
        """The number of columns."""
        return int(self.phase_columns.stop)

    @cached_property
    def shows_phase(self) -> bool:
        """Whether there are phases, and they are observed."""
        return self.model.phases is not None and not self.model.phases.hidden

    @cached_property
    def shows_rates(self) -> bool:
        """Whether the phase is observed as its rates."""
        return self.shows_phase and self.model.phases is not None and self.model.phases.show_rates

    @cached_property
    def shows_member(self) -> bool:
        """Whether the model is a family, and each episode's member is observed."""
        return self.shows_phase and bool(self.model.members)

    @property
    def hides_phase(self) -> bool:
        """Whether there are phases, and they are not observed."""
        return self.model.phases is not None and self.model.phases.hidden

    @property
    def extra_column_counts(self) -> list[int]:
        """How many columns the server and a one-hot phase take, and then any rates.

        Views of equal widths can differ in this.
        """
        of_server = self.phase_columns.start - self.model.n_queues
        of_phase = self.width - self.phase_columns.start
        return [of_server, 0, of_phase] if self.shows_rates else [of_server, of_phase]

    @property
    def fully_observed(self) -> "View":
        """The view of the whole state: true lengths, and the phase even if it is hidden."""
        model = self.model
        if model.phases is not None and model.phases.hidden:
            model = replace(model, phases=replace(model.phases, hidden=False, show_rates=False))
        return View(model)

    @property
    def space(self) -> "spaces.Box[np.float32]":  # in quotes, as Gymnasium 1.1 has no Box[...]
        """The observation space. Released agents demand an equal one, so it must never change."""
        n = self.model.n_queues
        low = np.zeros(self.width, np.float32)
        high = np.ones(self.width, np.float32)
        # Ages start at 1 and lengths at 0, which also tells a blind agent from a sighted one.
        low[:n] = 1 if self.blind else 0
        # Queues have no upper bound, but the checkers want a finite one.
        high[:n] = self.max_length or np.finfo(np.float32).max
        if self.busy_column is not None:
            dynamics = self.model.dynamics
            high[self.busy_column] = max(1, (dynamics.setups + dynamics.services).max() - 1)
        if self.shows_rates:
            high[self.phase_columns] = MAX_RATE
        return spaces.Box(low, high, dtype=np.float32)

    def observe(self, state: State) -> Observations:
        """Return the observations of one state or a batch. If blind, its counts must be ages."""
        *batch_shape, n_queues = state.counts.shape
        observations: Observations
        if self.shows_rates:
            phases = np.broadcast_to(state.phase, batch_shape)
            observations = self._blanks_with_rates.take(phases, axis=0)
        else:
            allocate = np.empty if n_queues == self.width else np.zeros
            observations = allocate((*batch_shape, self.width), np.float32)
        self.write_counts(observations, state.counts)
        if self.busy_column is not None:
            _write_one_hot(observations, self.position_columns, state.position)
            observations[..., self.busy_column] = state.busy
        if self.shows_phase and not self.shows_rates:
            _write_one_hot(observations, self.phase_columns, state.phase)
        return observations

    def phase_as_shown(self, phase: Any) -> Observations:
        """Return the `phase_columns` of one phase, or of an array of them."""
        counts = np.zeros((*np.shape(phase), self.model.n_queues))
        return self.observe(State(counts, phase=phase))[..., self.phase_columns]

    def write_counts(self, observations: Observations, counts: Floats) -> None:
        """Put these lengths or ages into the observations, and leave their other columns."""
        if self.max_length is not None:
            counts = np.minimum(counts, self.max_length)
        # Column by column is several times as fast as one transposed copy.
        for queue in range(counts.shape[-1]):
            observations[..., queue] = counts[..., queue]

    def read(self, observations: ArrayLike) -> State:
        """Return the state that these observations show, with 0 for whatever they do not.

        Raises:
            InputError: They have another width, or show rates that are not this model's.
        """
        state = self.read_without_phase(observations)
        if not self.shows_phase:
            return state
        shown = np.asarray(observations)[..., self.phase_columns]
        if not self.shows_rates:
            return state._replace(phase=shown.argmax(axis=-1))
        phases, is_known = self._phases_with(shown)
        if not is_known.all():
            rates = ", ".join(f"{rate:g}" for rate in shown[~is_known][0])
            raise InputError(
                f"this policy is for a model that never shows the rates {rates}; build it from "
                "the model that it is run on"
            )
        return state._replace(phase=phases)

    def steady_rates(self, observations: ArrayLike) -> Floats:
        """Return the rates that hold in the long run: a shown member's own, or else the means.

        The member may be another family's. The result broadcasts to (..., queues).
        """
        if not self.shows_member:
            return usual_rates(self.model)
        rates = self.model.dynamics.rates
        if not self.shows_rates:
            return np.asarray(rates[self.read(observations).phase])
        # The model's own are in double precision, in which a rule breaks its ties.
        shown = self._checked(observations)[..., self.phase_columns]
        phases, is_known = self._phases_with(shown)
        return np.where(is_known[..., None], rates[phases], shown)

    def read_without_phase(self, observations: ArrayLike) -> State:
        """Return what `read` does, with 0 for the phase. Any rates will do."""
        seen = self._checked(observations)
        zeros: Ints = np.zeros(seen.shape[:-1], dtype=np.int64)
        state = State(seen[..., : self.model.n_queues].astype(np.float64), zeros, zeros, zeros)
        if self.busy_column is not None:
            state = state._replace(
                position=seen[..., self.position_columns].argmax(axis=-1),
                busy=seen[..., self.busy_column].astype(np.int64),
            )
        return state

    def sample_phases(self) -> list[int]:
        """Return the shown phases that a table or a picture has room for, evenly spread."""
        n_shown = self.model.dynamics.n_phases if self.shows_phase else 1
        count = _SAMPLE_MEMBERS if self.shows_member else _SAMPLE_PHASES
        return sorted({n_shown * step // count for step in range(count)})

    def describe(self) -> str:
        """Return the observation's columns in words."""
        n = self.model.n_queues
        parts = [f"{n} {'ages' if self.blind else 'queue lengths'}"]
        if self.busy_column is not None:
            parts.append(f"{n + 1} numbers for the server's position and busy periods")
        if self.shows_rates:
            parts.append(f"{n} arrival rates")
        elif self.shows_phase:
            parts.append(f"{self.model.dynamics.n_phases} numbers for the phase")
        return ", then ".join(parts)

    def scaling(self) -> tuple[Floats, Floats]:
        """Return a centre and a scale for each column, from the rates and from no solver."""
        n = self.model.n_queues
        centres = np.zeros(self.width)
        scales = np.ones(self.width)
        if self.blind:
            centres[:n], variances = usual_ages(self.model)
            scales[:n] = np.sqrt(variances + 1 / 4)  # at least 1/2, for a queue always served
        else:
            means, deviations = usual_lengths(self.model)
            backlog = 1 if self.model.dynamics.empties else 2  # a full server leaves queues longer
            centres[:n] = backlog * means
            scales[:n] = np.maximum(backlog * deviations, _LEAST_SCALE)
        if self.busy_column is not None:
            scales[self.busy_column] = self.space.high[self.busy_column]
        return centres, scales

    def _checked(self, observations: ArrayLike) -> NDArray[Any]:
        seen = np.asarray(observations)
        if seen.shape[-1:] != (self.width,):
            raise InputError(f"a state holds {self.describe()}; got the shape {seen.shape}")
        return seen

    @cached_property
    def _blanks_with_rates(self) -> Observations:
        """By phase, an observation that holds only its rates."""
        blanks = np.zeros((self.model.dynamics.n_phases, self.width), np.float32)
        blanks[:, self.phase_columns] = self.model.dynamics.rates
        return blanks

    def _phases_with(self, shown: Any) -> tuple[Ints, Flags]:
        """Return the phase that has each row of rates, and whether there is one."""
        known = _as_keys(self.model.dynamics.rates)
        wanted = _as_keys(shown)
        order = known.argsort()
        phases = order.take(known.searchsorted(wanted, sorter=order), mode="clip")
        return phases, np.asarray(known[phases] == wanted)


def _as_keys(rates: Any) -> Any:
    """Return each row of rates as one string of bytes, which can be sorted and searched for."""
    rows = np.ascontiguousarray(rates, np.float32)
    return rows.view(f"S{rows.shape[-1] * rows.itemsize}")[..., 0]


def _write_one_hot(observations: Observations, columns: slice, values: Any) -> None:
    """Put a 1 in the column of each observation's value. The columns must hold zeros."""
    if columns.stop - columns.start <= _FEW_COLUMNS:
        for value, column in enumerate(range(columns.start, columns.stop)):
            # NumPy turns bytes into floats many times as fast as flags.
            observations[..., column] = np.equal(values, value).view(np.uint8)
    else:
        *batch_shape, width = observations.shape
        first_columns = np.arange(columns.start, observations.size, width).reshape(batch_shape)
        observations.reshape(-1)[first_columns + values] = 1
