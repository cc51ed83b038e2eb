"""Turns a bare PyTorch network into a policy."""

import sys
from typing import Any

import numpy as np

from baselines.agents.notes import say_once
from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.types import Observations
from twoq_env.view import View

_TRIAL_STATES = 64
_TRIAL_LENGTHS = 12  # probe states have shorter queues than this, which any policy can answer
_ROUNDING = 1e-2  # how far from 1 probabilities may sum in half precision
_REMEDY = "wrap it in a function from observations to actions or probabilities"


def is_network(policy: object) -> bool:
    """Return whether this is a `torch.nn.Module`, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def without_tensor(answer: Any) -> Any:
    """Return a tensor as a NumPy array, and anything else as it is."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(answer, torch.Tensor):
        return answer
    answer = answer.detach().cpu()
    if answer.is_floating_point():
        answer = answer.double()  # NumPy has no bfloat16
    return answer.numpy()


def probe_observations(view: View) -> Observations:
    """Return a small batch of ordinary observations to try a policy on. It is always the same."""
    least = 1 if view.blind else 0
    shape = (_TRIAL_STATES, view.model.n_queues)
    return view.observe(State(np.random.default_rng(0).integers(least, _TRIAL_LENGTHS, shape)))


class Network:
    """A network as a function from observations to decisions.

    Outputs that are always probabilities are taken as such. Any others are scores, such as
    logits or Q-values, and the queue with the largest is served.

    Raises:
        InputError: If the network does not map a batch of the view's observations to one tensor.
    """

    def __init__(self, module: Any, view: View) -> None:
        self._module = module
        self._takes_tensors = True
        probe = probe_observations(view)
        try:
            outputs = self._first_outputs(probe)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"this network failed on a batch of {view.describe()} ({error}); {_REMEDY}"
            ) from error

        by_queue = (len(probe), view.model.n_queues)
        if not isinstance(outputs, np.ndarray) or outputs.shape not in ((len(probe),), by_queue):
            got = getattr(outputs, "shape", f"a {type(outputs).__name__}")
            raise InputError(
                f"for {len(probe)} observations a network must return one tensor of shape "
                f"{by_queue}; got {got}, so {_REMEDY}"
            )
        # This is decided once, since the scores of a single state may add up to 1 by chance.
        self._gives_scores = outputs.ndim == 2 and not _are_probabilities(outputs)
        if self._gives_scores:
            say_once(
                module,
                f"assumed that this network takes raw observations ({view.describe()}), and "
                "that it serves the queue with the largest output",
            )

    def __call__(self, observations: Observations) -> Any:
        """Return n actions, or probabilities of shape (n, queues)."""
        outputs = self._outputs(observations)
        if self._gives_scores:
            if np.isnan(outputs).any():
                raise InputError("this network returned NaN; check its weights")
            return outputs.argmax(axis=1)
        if outputs.ndim == 2 and _are_probabilities(outputs):
            return outputs / outputs.sum(axis=1, keepdims=True)
        return outputs

    def _first_outputs(self, observations: Observations) -> Any:
        """Find out whether the network takes tensors, or arrays that it converts itself."""
        try:
            return self._outputs(observations)
        except TypeError:
            self._takes_tensors = False
            return self._outputs(observations)

    def _outputs(self, observations: Observations) -> Any:
        """Run the network in evaluation mode, and then put each part back in its own mode."""
        inputs = self._as_tensor(observations) if self._takes_tensors else observations
        modes = [(part, part.training) for part in self._module.modules()]
        try:
            self._module.eval()
            with sys.modules["torch"].no_grad():
                return without_tensor(self._module(inputs))
        finally:
            for part, training in modes:
                part.training = training

    def _as_tensor(self, observations: Observations) -> Any:
        """Return the observations in the dtype of the network's weights, and on their device."""
        inputs = sys.modules["torch"].tensor(observations)
        for weights in (*self._module.parameters(), *self._module.buffers()):
            if weights.is_floating_point():
                return inputs.to(weights)
        return inputs


def _are_probabilities(outputs: Any) -> bool:
    return bool((outputs >= 0).all() and (np.abs(outputs.sum(axis=1) - 1) < _ROUNDING).all())
