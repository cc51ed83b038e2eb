"""The arrivals' short cuts and the preconditioners, against plain dense algebra."""

import numpy as np
import pytest
from scipy import sparse, stats

from baselines.accuracy import FULL_EFFORT, poisson_windows
from baselines.mdp import linear_systems
from baselines.mdp.arrivals import QueueArrivals
from baselines.mdp.chain import Chain
from baselines.mdp.linear_systems import LinearSystems
from baselines.mdp.preconditioners import ByLength, ByPhase, preconditioners
from baselines.mdp.truncated import TruncatedMDP
from twoq_env import Phases, QueueModel

SLOW_PHASES = Phases(
    np.linspace((0.5, 1.5), (1.5, 0.5), 40), 0.9 * np.eye(40) + 0.1 * np.roll(np.eye(40), 1, 1)
)
# The model, its limits, the policy's action at given lengths, and the preconditioner that it needs.
SLOW_CHAINS = {
    "starved": (QueueModel((1, 1)), (20, 900), lambda x, y: 0 * y, ByLength),
    "starved with a capacity": (
        QueueModel((1, 1), capacity=20),
        (15, 400),
        lambda x, y: 0 * y,
        ByLength,
    ),
    "slow phases": (QueueModel((1, 1), 0.999, phases=SLOW_PHASES), (20, 20), np.less, ByPhase),
}


def chain_of(model, limits, choose):
    mdp = TruncatedMDP(model, limits, FULL_EFFORT)
    actions = [choose(*block.state().counts.T) for block in mdp.blocks]
    return Chain(mdp, np.concatenate(actions).astype(np.int64))


@pytest.mark.parametrize(("limit", "others"), [(30, 2), (150, 40), (1100, 2)])
def test_whole_banded_and_convolved_arrivals_agree_with_the_poisson_law(limit, others):
    rates = (0.5, 60)
    arrivals = QueueArrivals(poisson_windows(rates, 1e-15), limit)
    lengths = np.arange(limit + 1)
    laws = stats.poisson.pmf(np.arange(limit + 1), np.array(rates)[:, None])
    truth = np.triu(laws[:, np.abs(lengths - lengths[:, None])])
    truth[..., -1] += 1 - truth.sum(axis=-1)
    table = np.random.default_rng(0).random((2, others, limit + 1))
    np.testing.assert_allclose(arrivals.expect(table), table @ truth.mT, atol=1e-9)
    np.testing.assert_allclose(arrivals.advance(table), table @ truth, atol=1e-9)


@pytest.mark.parametrize("name", SLOW_CHAINS)
def test_a_preconditioner_saves_most_of_the_work_and_changes_no_result(name, monkeypatch):
    *arguments, kind = SLOW_CHAINS[name]
    assert [type(each) for each in preconditioners(chain_of(*arguments))] == [kind]

    def solved():
        chain = chain_of(*arguments)
        systems, size = LinearSystems(chain), chain.mdp.layout.size
        values = systems.values(np.zeros(size), allowed=1e-7)
        visits, _ = systems.visits(np.eye(1, size)[0], np.ones(size), allowed=1e-10)
        return values, visits, chain.mdp.work_done

    values, visits, work = solved()
    monkeypatch.setattr(linear_systems, "preconditioners", lambda chain: [])
    plain_values, plain_visits, plain_work = solved()
    np.testing.assert_allclose(values, plain_values, rtol=1e-6)
    np.testing.assert_allclose(visits, plain_visits, atol=1e-6)
    assert work < plain_work / 2


@pytest.mark.parametrize("name", SLOW_CHAINS)
def test_a_preconditioners_two_directions_are_transposes(name):
    chain = chain_of(*SLOW_CHAINS[name][:3])
    (preconditioner,) = preconditioners(chain)
    left, right = np.random.default_rng(0).normal(size=(2, chain.mdp.layout.size))
    assert left @ preconditioner(right, False) == pytest.approx(right @ preconditioner(left, True))


def test_grouping_by_length_is_exact_where_the_length_is_the_whole_state():
    chain = chain_of(*SLOW_CHAINS["starved"][:3])
    lengths = chain.mdp.layout.lengths_of(1)
    values = np.random.default_rng(0).random(len(lengths)) * (lengths > 0) * (lengths < 900)
    recovered = ByLength(chain, 1)(values - chain.expect(values), transposed=False)
    np.testing.assert_allclose(recovered[lengths > 0], values[lengths > 0], atol=1e-9)


def test_block_diag_gets_sparse_blocks_as_newer_scipy_asks(monkeypatch):
    block_diag = sparse.block_diag
    given = []

    def recorded(blocks):
        given.extend(blocks)
        return block_diag(blocks)

    monkeypatch.setattr(sparse, "block_diag", recorded)
    ByPhase(chain_of(*SLOW_CHAINS["slow phases"][:3]))
    assert given
    assert all(isinstance(block, sparse.sparray) for block in given)
