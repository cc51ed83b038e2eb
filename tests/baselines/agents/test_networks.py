import numpy as np
import pytest
import torch

from baselines import evaluate
from baselines.policies.checked import CheckedPolicy, NeedsSimulationError
from twoq_env import QueueModel
from twoq_env.view import View

MODEL = QueueModel((1, 5), 0.8)
WEIGHTS = np.diag([3.25, 1.0])


def linear():
    network = torch.nn.Linear(2, 2, bias=False)
    network.weight.data = torch.tensor(WEIGHTS, dtype=torch.float32)
    return network


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_largest_output_wins_and_the_modes_are_restored(dtype, caplog):
    network = torch.nn.Sequential(linear().eval(), torch.nn.Dropout()).to(dtype)
    truth = evaluate(MODEL, lambda x: (x @ WEIGHTS).argmax(1))
    assert evaluate(MODEL, network) == evaluate(MODEL, network) == truth
    assert [part.training for part in network.modules()] == [True, False, True]
    (said,) = caplog.messages
    assert "largest output" in said
    # These scores happen to look like probabilities.
    assert CheckedPolicy(network, View(MODEL)).at(np.array([[0, 1]], "f4")).tolist() == [1]


def test_probabilities_are_kept_and_a_function_may_return_tensors():
    network = torch.nn.Sequential(linear(), torch.nn.Softmax(1))
    truth = evaluate(MODEL, lambda x: torch.tensor(x @ WEIGHTS).softmax(1).numpy()).cost
    assert evaluate(MODEL, network).cost == pytest.approx(truth)
    assert evaluate(MODEL, lambda x: network(torch.tensor(x))).cost == pytest.approx(truth)


@pytest.mark.parametrize(
    "network", [torch.nn.Linear(3, 2), torch.nn.Linear(2, 1), torch.nn.GRU(2, 2)]
)
def test_other_networks_are_told_to_use_a_function(network):
    with pytest.raises(ValueError, match="wrap it in a function"):
        evaluate(MODEL, network)


def test_sampled_actions_call_for_a_simulation():
    rng = np.random.default_rng(0)
    with pytest.raises(NeedsSimulationError, match="simulate"):
        evaluate(MODEL, lambda x: rng.integers(2, size=len(x)))
