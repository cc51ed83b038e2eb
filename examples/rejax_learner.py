"""Enters Rejax's PPO in the contest. It steps the JAX environment, and charges the budget."""

import jax
import numpy as np
import optax
from gymnax.wrappers import LegacyStepAPIWrapper
from rejax import PPO

from twoq_env.gymnax import make


def learn(model, seed, budget, n_envs=128, rollout=16, epochs=4, minibatches=4):
    env, params = make(model)
    iterations = budget.steps // (n_envs * rollout)
    ppo = PPO.create(
        env=env,
        # Rejax takes a truncation for a termination. Still, without resets a queue can run away.
        env_params=params.replace(max_steps_in_episode=200),
        gamma=model.gamma,
        gae_lambda=0.5,
        learning_rate=optax.linear_schedule(2e-3, 0, iterations * epochs * minibatches),
        num_envs=n_envs,
        num_steps=rollout,
        num_epochs=epochs,
        num_minibatches=minibatches,
        normalize_observations=True,
        normalize_rewards=True,
    )
    state = ppo.init_state(jax.random.PRNGKey(seed))
    # Rejax expects five values from a step. The wrapper comes last, since it cannot be copied.
    ppo = ppo.replace(env=LegacyStepAPIWrapper(env))

    @jax.jit
    def iterate(state, entropy):
        return ppo.replace(ent_coef=entropy).train_iteration(state)

    def policy(observations):
        scaled = ppo.normalize_obs(state.obs_rms_state, observations)
        queues = np.arange(model.n_queues)[:, None]
        log_probs, _ = ppo.actor.apply(
            state.actor_ts.params, scaled, queues, method="log_prob_entropy"
        )
        return log_probs.argmax(axis=0)

    budget.watch(policy)
    # Without a large entropy bonus at first, some seeds stop serving one queue.
    for entropy in np.linspace(0.3, 0, iterations):
        budget.charge(n_envs * rollout)
        state = iterate(state, entropy)
    return policy
