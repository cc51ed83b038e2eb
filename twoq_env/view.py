"""What a policy sees of a system."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from twoq_env.checks import flag, whole_number
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel, checked_model
from twoq_env.scales import usual_ages, usual_lengths
from twoq_env.types import Floats, Ints, Observations

_SAMPLE_PHASES = 6
_LEAST_SCALE = 0.25  # so that one customer in a nearly idle queue is no huge input
_FEW_COLUMNS = 2  # a one-hot this narrow is quicker to write column by column
_LARGEST_WHOLE_FLOAT32 = 2**24  # beyond it, a float32 skips whole numbers


@dataclass(frozen=True)
class View:
    """What a policy sees of a model's state.

    An observation holds, in this order:

    1. the queue lengths, or their ages if `blind`;
    2. with set-up or service times, the server's position (one-hot) and its busy periods;
    3. with phases that are not hidden, the phase (one-hot).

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
        return slice(first, first + n_shown)

    @cached_property
    def width(self) -> int:
        """The number of columns."""
        return int(self.phase_columns.stop)

    @cached_property
    def shows_phase(self) -> bool:
        """Whether there are phases, and they are observed."""
        return self.model.phases is not None and not self.model.phases.hidden

    @property
    def hides_phase(self) -> bool:
        """Whether there are phases, and they are not observed."""
        return self.model.phases is not None and self.model.phases.hidden

    @property
    def extra_column_counts(self) -> list[int]:
        """How many columns the server and the phase take. Equal widths can differ in this."""
        first_of_phase = self.phase_columns.start
        return [first_of_phase - self.model.n_queues, self.width - first_of_phase]

    @property
    def fully_observed(self) -> "View":
        """The view of the whole state: true lengths, and the phase even if it is hidden."""
        model = self.model
        if model.phases is not None and model.phases.hidden:
            model = replace(model, phases=replace(model.phases, hidden=False))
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
        return spaces.Box(low, high, dtype=np.float32)

    def observe(self, state: State) -> Observations:
        """Return the observations of one state or a batch. If blind, its counts must be ages."""
        *batch_shape, n_queues = state.counts.shape
        allocate = np.empty if n_queues == self.width else np.zeros
        observations: Observations = allocate((*batch_shape, self.width), np.float32)
        self.write_counts(observations, state.counts)
        if self.busy_column is not None:
            _write_one_hot(observations, self.position_columns, state.position)
            observations[..., self.busy_column] = state.busy
        if self.shows_phase:
            _write_one_hot(observations, self.phase_columns, state.phase)
        return observations

    def write_counts(self, observations: Observations, counts: Floats) -> None:
        """Put these lengths or ages into the observations, and leave their other columns."""
        if self.max_length is not None:
            counts = np.minimum(counts, self.max_length)
        # Column by column is several times as fast as one transposed copy.
        for queue in range(counts.shape[-1]):
            observations[..., queue] = counts[..., queue]

    def read(self, observations: ArrayLike) -> State:
        """Return the state that these observations show, with 0 for whatever they do not."""
        seen = np.asarray(observations)
        if seen.shape[-1:] != (self.width,):
            raise InputError(f"a state holds {self.describe()}; got the shape {seen.shape}")
        zeros: Ints = np.zeros(seen.shape[:-1], dtype=np.int64)
        state = State(seen[..., : self.model.n_queues].astype(np.float64), zeros, zeros, zeros)
        if self.busy_column is not None:
            state = state._replace(
                position=seen[..., self.position_columns].argmax(axis=-1),
                busy=seen[..., self.busy_column].astype(np.int64),
            )
        if self.shows_phase:
            state = state._replace(phase=seen[..., self.phase_columns].argmax(axis=-1))
        return state

    def sample_phases(self) -> list[int]:
        """Return the shown phases that a table or a picture has room for, evenly spread."""
        n_shown = self.model.dynamics.n_phases if self.shows_phase else 1
        return sorted({n_shown * step // _SAMPLE_PHASES for step in range(_SAMPLE_PHASES)})

    def describe(self) -> str:
        """Return the observation's columns in words."""
        n = self.model.n_queues
        parts = [f"{n} {'ages' if self.blind else 'queue lengths'}"]
        if self.busy_column is not None:
            parts.append(f"{n + 1} numbers for the server's position and busy periods")
        if self.shows_phase:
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
