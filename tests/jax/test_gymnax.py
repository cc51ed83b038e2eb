"""The JAX environment is the same system. `make test-jax` runs these, in a venv of their own."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.environments.environment import Environment
from scipy import stats

import twoq_env
from baselines import evaluate
from twoq_env import Phases, QueueModel, family
from twoq_env.gymnax import _Sampler, make
from twoq_env.sampling.poisson import poisson_law

SEEDS = range(10)


def random_model(seed):
    """The seeds go through each kind of arrivals twice, and draw all the other features."""
    rng = np.random.default_rng(seed)
    n = 3 if seed % 4 == 3 else 2
    features = {
        "holding_costs": rng.uniform(0.5, 3, n),
        "capacity": int(rng.integers(3, 7)),
        "start": rng.integers(4, size=n),
        "setup_times": rng.integers(3, size=n),
        "service_times": rng.integers(1, 3, size=n),
    }
    fields = {name: value for name, value in features.items() if rng.random() < 0.5}
    rates = rng.uniform(0.1, 1.5, (3, n))
    kind = seed % 5
    if kind == 0:
        return QueueModel(rates[0], 0.6, **fields)
    if kind <= 2:
        return family(rates, hidden=kind == 2, gamma=0.6, **fields)
    rates[1, 0] = 0
    initial = rng.dirichlet(np.ones(3)) if seed >= 5 else None
    phases = Phases(rates, rng.dirichlet(np.ones(3), size=3), kind == 4, initial)
    return QueueModel([1] * n, 0.6, phases=phases, **fields)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("blind", [False, True])
def test_the_same_arrivals_give_the_same_steps(seed, blind):
    model = random_model(seed)
    env, params = make(model, blind)
    theirs = gym.make("TwoQueue-v0", model=model, blind=blind).unwrapped
    seen, state = env.reset(jax.random.key(seed), params)
    options = {"start": state.lengths} | ({"phase": state.phase} if model.phases else {})
    assert np.array_equal(seen, theirs.reset(seed=seed, options=options)[0])
    assert np.array_equal(env.observation_space(params).high, theirs.observation_space.high)

    # What the Gymnasium environment draws is recorded as it is handed out.
    counts, phases = theirs._source.next_block()
    theirs._source.next_block = lambda: (counts, phases)
    advance = jax.jit(env.advance)
    actions = np.random.default_rng(seed).integers(model.n_queues, size=60)
    for action, phase, arrivals in zip(actions, phases, counts.T.astype(np.int32), strict=False):
        seen, state, reward, terminated, info = advance(state, action, phase, arrivals)
        expected_seen, expected_reward, _, _, expected_info = theirs.step(action)
        assert np.array_equal(seen, expected_seen)
        assert float(reward) == pytest.approx(expected_reward, rel=1e-6)
        assert not terminated
        assert info.keys() == expected_info.keys()
        for key, value in info.items():
            assert np.asarray(value) == pytest.approx(expected_info[key], rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_mean_costs_agree_with_evaluate(seed):
    model = random_model(seed)
    env, params = make(model)

    def longest(seen):
        return seen[..., : model.n_queues].argmax(axis=-1)

    def discounted_cost(key):
        def period(carry, key):
            seen, state = carry
            seen, state, reward, *_ = env.step(key, state, longest(seen), params)
            return (seen, state), reward

        keys = jax.random.split(key, 41)
        _, rewards = jax.lax.scan(period, env.reset(keys[0], params), keys[1:])
        return -rewards @ model.gamma ** jnp.arange(len(rewards))

    keys = jax.random.split(jax.random.key(seed), 40_000)
    costs = np.asarray(jax.jit(jax.vmap(discounted_cost))(keys), np.float64)
    assert costs.mean() == pytest.approx(evaluate(model, longest).cost, abs=4 * stats.sem(costs))


@pytest.mark.parametrize("rate", [0, 1e-5, 0.3, 9, 1e6])
def test_draws_invert_the_poisson_law_out_to_the_last_word(rate):
    words = np.append(np.random.default_rng(0).integers(2**32, size=2000), [0, 2**32 - 1])
    sampler = _Sampler([poisson_law(2.0), poisson_law(rate)])
    drawn = np.asarray(sampler.draw(1, jnp.asarray(words.astype(np.uint32))))
    middles = (words + 0.5) / 2**32
    assert np.array_equal(drawn, stats.poisson.ppf(middles, rate) if rate else 0 * words)


def test_the_time_limit_truncates_and_nothing_terminates():
    env, params = twoq_env.gymnax.make(QueueModel(start=(2, 7)))
    assert isinstance(env, Environment)
    assert params.max_steps_in_episode == 1000
    params = params.replace(max_steps_in_episode=2)
    key = jax.random.key(0)
    _, state = env.reset(key, params)
    ends = []
    for _ in range(2):
        seen, state, _, terminated, truncated, info = env.step(key, state, 0, params)
        ends.append((bool(terminated), bool(truncated)))
    assert ends == [(False, False), (False, True)]
    assert seen.tolist() == [2, 7]
    assert env.state_space(params).contains(state)
    assert info["final_observation"][1] > 7


@pytest.mark.parametrize("action", [-1, 2, 0.5])
def test_a_bad_action_earns_nan(action):
    env, params = make(QueueModel(capacity=2**31))
    key = jax.random.key(0)
    assert np.isnan(env.step(key, env.reset(key, params)[1], action, params)[2])


def test_double_precision_mode_changes_no_type():
    with jax.enable_x64():
        env, params = make(family([(1, 2), (3, 1)], setup_times=1, capacity=4))
        key = jax.random.key(0)
        seen, _, reward, *_ = env.step(key, env.reset(key, params)[1], 1, params)
    assert seen.dtype == reward.dtype == np.float32
