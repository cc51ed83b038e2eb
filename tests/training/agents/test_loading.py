import base64
import json
import sys
import zipfile
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
from gymnasium import wrappers
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from baselines import evaluate, simulate
from baselines.policies.checked import CheckedPolicy, NeedsSimulationError
from training import make_vec_env, train
from training.agents.loading import open_agent
from twoq_env import Phases, QueueModel
from twoq_env.view import View

SMALL = QueueModel((1, 5), 0.8)
COMMAND = "evaluate --rates 1,5 --gamma 0.8 --json"
STATES = np.indices((12, 40), dtype=np.float32).reshape(2, -1).T + 1


def make(model=SMALL, **keywords):
    return gym.make("TwoQueue-v0", model=model, **keywords)


def by_hand(agent, see=lambda x: x):
    return lambda x: agent.predict(see(x), deterministic=True)[0]


@pytest.fixture
def saved(tmp_path):
    def save(env):
        agent = sb3.A2C("MlpPolicy", env, seed=0).learn(20)
        agent.policy.action_net.weight.data.normal_()  # so that it does not serve one queue alone
        agent.save(tmp_path / "agent.zip")
        return agent, tmp_path / "agent.zip"

    return save


@pytest.mark.usefixtures("short_watch", "short_probe")
def test_an_agent_trained_under_vec_normalize_gets_its_statistics_or_is_refused(tmp_path, twoq):
    venv = VecNormalize(make_vec_env(SMALL, 64), gamma=0.8)
    agent = sb3.PPO("MlpPolicy", venv, 3e-3, 32, 512, 4, gamma=0.8, seed=0).learn(4000)
    venv.save(tmp_path / "stale.pkl")
    agent.learn(4000, reset_num_timesteps=False)
    truth = evaluate(SMALL, by_hand(agent, venv.normalize_obs))
    assert evaluate(SMALL, agent).cost == truth.cost != evaluate(SMALL, by_hand(agent)).cost

    path = tmp_path / "agent.zip"
    agent.save(path)
    plain = make_vec_env(SMALL, 64)
    for env in (None, plain, VecNormalize(plain), VecNormalize(plain, training=False)):
        with pytest.raises(ValueError, match="VecNormalize"):
            evaluate(SMALL, sb3.PPO.load(path, env))
    assert "--vec-normalize" in twoq(COMMAND, path).error
    (tmp_path / "stale.pkl").rename(tmp_path / "vecnormalize.pkl")
    assert "--vec-normalize" in twoq(COMMAND, path).error
    venv.save(tmp_path / "other.pkl")
    named = twoq(COMMAND, path, "--vec-normalize", tmp_path / "other.pkl")
    venv.save(tmp_path / "vecnormalize.pkl")
    assert (
        twoq(COMMAND, path).policies["ppo"]["cost"] == named.policies["ppo"]["cost"] == truth.cost
    )


@pytest.mark.parametrize(
    ("algorithm", "n_envs", "settings"),
    [(sb3.A2C, 4, {}), (sb3.A2C, 1, {}), (sb3.DQN, 2, {"buffer_size": 64})],
)
def test_each_checkpoint_is_matched_with_its_own_statistics(algorithm, n_envs, settings, tmp_path):
    venv = VecNormalize(make_vec_env(SMALL, n_envs, seed=0, max_episode_steps=6))
    saving = CheckpointCallback(6, tmp_path, "my_9_steps", save_vecnormalize=True)
    algorithm("MlpPolicy", venv, seed=0, **settings).learn(18 * n_envs, saving)
    steps = [6 * n_envs, 12 * n_envs, 18 * n_envs]
    zips = [tmp_path / f"my_9_steps_{each}_steps.zip" for each in steps]
    files = [tmp_path / f"my_9_steps_vecnormalize_{each}_steps.pkl" for each in steps]
    assert [open_agent(each, SMALL).statistics for each in zips] == files

    files[2].replace(files[1])
    with pytest.raises(ValueError, match="same moment"):
        open_agent(zips[1], SMALL)


@pytest.mark.usefixtures("short_watch", "short_probe")
def test_the_statistics_are_named_and_later_ones_are_pointed_out(tmp_path, twoq, caplog):
    venv = VecNormalize(make_vec_env(SMALL, 4, seed=0))
    saving = CheckpointCallback(10, tmp_path, save_vecnormalize=True)
    sb3.A2C("MlpPolicy", venv, seed=0).learn(80, saving)
    path = tmp_path / "rl_model_40_steps.zip"
    own, later = (tmp_path / f"rl_model_vecnormalize_{steps}_steps.pkl" for steps in (40, 80))

    truth = by_hand(sb3.A2C.load(path), VecNormalize.load(own, venv.venv).normalize_obs)
    found = twoq(COMMAND, path)
    assert found.policies["a2c"]["cost"] == evaluate(SMALL, truth).cost
    assert own.name in found.err
    CheckedPolicy(sb3.A2C.load(path, VecNormalize.load(own, venv.venv)), View(SMALL))
    assert "not saved with it" not in caplog.text

    open_agent(path, SMALL, vec_normalize=later)
    CheckedPolicy(sb3.A2C.load(path, VecNormalize.load(later, venv.venv)), View(SMALL))
    assert caplog.text.count("cover 84 observations, and it has taken 40 steps") == 2


def test_a_queue_that_is_never_served_is_named_before_the_losses(saved, twoq):
    agent, path = saved(make())
    agent.policy.action_net.weight.data[:] = 0
    agent.policy.action_net.bias.data[1] = 9
    agent.save(path)
    text = twoq("evaluate --rates 1,5 --gamma 0.8", path).out
    assert text.index("never serves queue 0") < text.index("lost to") < text.index("These states")
    assert "our network" not in text
    assert twoq(COMMAND, path).json["never_served"] == {"a2c": [0]}


def test_statistics_frozen_early_are_used(saved, tmp_path):
    venv = VecNormalize(make_vec_env(SMALL, 4, seed=0))
    venv.reset()
    venv.training = False
    agent, path = saved(venv)
    venv.save(tmp_path / "frozen.pkl")
    loaded = sb3.A2C.load(path, VecNormalize.load(tmp_path / "frozen.pkl", make_vec_env(SMALL, 1)))
    truth = by_hand(agent, venv.normalize_obs)(STATES)
    for each in (agent, loaded):
        np.testing.assert_array_equal(CheckedPolicy(each, View(SMALL)).at(STATES), truth)


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda env: env, None),
        (lambda env: wrappers.TransformObservation(env, np.log1p, None), "wrapper"),
        (lambda env: VecNormalize(make_vec_env(SMALL, 1)), "VecNormalize"),
    ],
)
def test_dqn_loaded_with_a_plain_environment_is_scored_if_it_had_one(wrap, cause, tmp_path, caplog):
    agent = sb3.DQN("MlpPolicy", wrap(make()), buffer_size=300, seed=0).learn(300)
    CheckedPolicy(agent, View(SMALL))
    assert not caplog.messages
    agent.save(tmp_path / "agent")
    loaded = sb3.DQN.load(tmp_path / "agent", make())
    if cause is None:
        assert evaluate(SMALL, loaded) == evaluate(SMALL, by_hand(agent))
        assert "the wrappers that it has now" in caplog.text
    else:
        with pytest.raises(ValueError, match=cause):
            evaluate(SMALL, loaded)


@pytest.mark.parametrize(
    ("name", "policy", "settings"),
    [
        ("TRPO", "MlpPolicy", {"n_steps": 8, "batch_size": 8}),
        ("QRDQN", "MlpPolicy", {"buffer_size": 8}),
        ("MaskablePPO", "MlpPolicy", {"n_steps": 8, "batch_size": 8}),
        ("ARS", "LinearPolicy", {"n_delta": 1}),
    ],
)
def test_a_contrib_zip_opens_under_its_own_name(name, policy, settings, tmp_path):
    agent = getattr(sb3_contrib, name)(policy, make(max_episode_steps=9), seed=0, **settings)
    agent.learn(8).save(tmp_path / "agent.zip")
    opened = open_agent(tmp_path / "agent.zip", SMALL)
    assert (opened.name, opened.view) == (name.lower(), View(SMALL))
    actions = CheckedPolicy(opened.policy, opened.view).at(STATES)
    np.testing.assert_array_equal(actions, by_hand(agent)(STATES))


@pytest.mark.usefixtures("short_watch")
def test_a_recurrent_agent_is_simulated_with_its_memory(tmp_path, monkeypatch, twoq):
    settings = {"n_steps": 8, "batch_size": 8, "policy_kwargs": {"lstm_hidden_size": 8}}
    agent = sb3_contrib.RecurrentPPO("MlpLstmPolicy", make(), seed=0, **settings)
    agent.learn(8).save(tmp_path / "agent.zip")
    opened = open_agent(tmp_path / "agent.zip", SMALL).policy
    with pytest.raises(NeedsSimulationError, match="simulate"):
        evaluate(SMALL, opened)
    memory = [None]

    def remembering(observations):
        actions, memory[0] = agent.predict(observations, memory[0], deterministic=True)
        return actions

    assert simulate(SMALL, opened, 20) == simulate(SMALL, remembering, 20)
    scored = twoq(f"{COMMAND} --gamma 0.4", tmp_path / "agent.zip")  # for shorter episodes
    assert not scored.policies["recurrentppo"]["exact"]
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert "pip install sb3-contrib" in twoq(COMMAND, tmp_path / "agent.zip").error


def test_missing_tensorboard_is_named_before_anything_is_made(tmp_path, monkeypatch, twoq):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    done = twoq("train --out", tmp_path / "run", "--tensorboard", tmp_path / "logs")
    assert "pip install tensorboard" in done.error
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:overflow")  # from Gymnasium, as it casts the bounds
@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_a_blind_zip_of_any_dtype_is_shown_ages(saved, dtype):
    agent, path = saved(wrappers.DtypeObservation(make(blind=True, max_length=999), dtype))
    assert open_agent(path, SMALL).view.blind
    with pytest.raises(ValueError, match="blind=True"):
        evaluate(SMALL, agent)


def test_a_hidden_lower_bound_does_not_make_a_blind_agent_sighted(saved):
    space = gym.spaces.Box(-np.inf, np.inf, (2,))
    agent, path = saved(wrappers.TransformObservation(make(blind=True), lambda x: x, space))
    for each in (agent, sb3.A2C.load(path)):
        with pytest.raises(ValueError, match="blind=True"):
            evaluate(SMALL, each)
        assert evaluate(SMALL, each, blind=True) == evaluate(SMALL, by_hand(agent), blind=True)


def test_a_zip_is_clipped_at_its_max_length_and_that_is_said_once(saved, caplog):
    agent, path = saved(make(max_length=3))
    opened = open_agent(path, SMALL)
    truth = by_hand(agent, lambda x: x.clip(0, 3))(STATES)
    assert (truth != by_hand(agent)(STATES)).any()
    np.testing.assert_array_equal(CheckedPolicy(opened.policy, opened.view).at(STATES), truth)
    (said,) = caplog.messages
    assert "clipped at 3" in said


def test_nothing_is_assumed_of_an_agent_from_train(tmp_path, caplog):
    agent = train(SMALL, "dqn", steps=1, curve_points=0)
    agent.save(tmp_path / "agent.zip")
    opened = open_agent(tmp_path / "agent.zip", SMALL)
    assert opened.is_from_train
    assert evaluate(SMALL, opened.policy) == evaluate(SMALL, agent)
    assert not caplog.messages


def test_a_stacked_zip_is_told_of_wrappers_and_not_of_rates(saved):
    with pytest.raises(ValueError, match="frame stacking") as refusal:
        open_agent(saved(VecFrameStack(make_vec_env(SMALL, 2), 4))[1], SMALL)
    assert "rates" not in str(refusal.value)


@pytest.mark.skipif(
    not hasattr(gym.wrappers, "DiscretizeObservation"), reason="older Gymnasium lacks the wrapper"
)
def test_a_binned_zip_is_not_taken_for_a_clipped_one(saved):
    _, path = saved(wrappers.DiscretizeObservation(make(max_length=50), 10, multidiscrete=True))
    with pytest.raises(ValueError, match="bins"):
        open_agent(path, SMALL)


def test_wider_observations_need_a_model_that_shows_them(saved):
    phases = Phases([(1, 1), (3, 1)], [(0.9, 0.1), (0.2, 0.8)])
    model = replace(SMALL, setup_times=(2, 1), phases=phases)
    agent, path = saved(make(model))
    others = {
        "hidden=False": replace(model, phases=replace(phases, hidden=True)),
        "set-up times": SMALL,
        "3 queues": QueueModel((1, 2, 3)),
    }
    for each in (agent, sb3.A2C.load(path)):
        assert simulate(model, each, 20) == simulate(model, by_hand(agent), 20)
        for cause, other in others.items():
            with pytest.raises(ValueError, match=cause):
                CheckedPolicy(each, View(other))


@pytest.mark.parametrize("name", ["vecnormalize.pkl", "vec_normalize.pkl"])
@pytest.mark.parametrize(
    ("algorithm", "scaled"), [(sb3.DQN, True), (sb3.A2C, True), (sb3.A2C, False)]
)
def test_a_zip_that_was_loaded_and_saved_again_gets_the_file_that_is_named(
    algorithm, scaled, name, tmp_path
):
    venv = VecNormalize(make_vec_env(SMALL, 4, seed=0), norm_obs=scaled)
    agent = algorithm("MlpPolicy", venv, seed=0).learn(80)
    path = tmp_path / "agent.zip"
    agent.save(path)
    venv.save(tmp_path / name)
    assert open_agent(path, SMALL).statistics == (tmp_path / name if scaled else None)

    algorithm.load(path, VecNormalize.load(tmp_path / name, venv.venv)).save(path)
    with pytest.raises(ValueError, match=f"saved again.*{name}"):
        open_agent(path, SMALL)
    opened = open_agent(path, SMALL, vec_normalize=tmp_path / name)
    truth = by_hand(agent, venv.normalize_obs)(STATES)
    assert np.array_equal(opened.policy.predict(STATES, deterministic=True)[0], truth)


def test_a_loaded_agent_needs_no_pytorch_optimiser(tmp_path):
    """SBX's policies, which are in JAX, have neither of these."""
    sb3.DQN("MlpPolicy", make(), seed=0).learn(20).save(tmp_path / "agent.zip")
    agent = sb3.DQN.load(tmp_path / "agent.zip", make())
    del agent.policy.optimizer
    agent.policy.features_extractor_class = None
    assert np.array_equal(CheckedPolicy(agent, View(SMALL)).at(STATES), by_hand(agent)(STATES))


@pytest.mark.parametrize(
    ("module", "words"), [("sbx.ppo.policies", "agent of SBX"), ("mine", "needs the module mine")]
)
def test_another_librarys_zip_is_not_called_damaged(module, words, tmp_path):
    by_reference = base64.b64encode(f"c{module}\nPolicy\n.".encode()).decode()
    data = {"policy_class": {"__module__": module, ":serialized:": by_reference}, "clip_range": 0}
    with zipfile.ZipFile(tmp_path / "agent.zip", "w") as archive:
        archive.writestr("data", json.dumps(data))
    with pytest.raises(ValueError, match=words):
        open_agent(tmp_path / "agent.zip", SMALL)
