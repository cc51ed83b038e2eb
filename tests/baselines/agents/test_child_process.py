"""Trying out a user's wrappers harms neither their files nor their process."""

import builtins
import bz2
import functools
import logging
import multiprocessing
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import threading
from contextlib import closing
from os import remove
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from gymnasium.wrappers import TransformAction, TransformObservation, TransformReward
from pyarrow import feather
from stable_baselines3 import A2C

from baselines import evaluate
from twoq_env import QueueModel
from twoq_env.errors import InputError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("short_probe")]
MODEL = QueueModel((1, 3), 0.7)
SETTINGS = {"scale": 1}


class Hooked(gym.Wrapper):
    """Calls `hook` at each reset, once it has been set."""

    hook = None

    def reset(self, **keywords):
        if self.hook is not None:
            self.hook()
        return super().reset(**keywords)


def agent_on(wrap):
    env = wrap(gym.make("TwoQueue-v0", model=MODEL))
    return A2C("MlpPolicy", env, seed=0).learn(5), env


def by_hand(agent, see=lambda x: x):
    return evaluate(MODEL, lambda x: agent.predict(see(x), deterministic=True)[0])


def meddle(folder):
    (folder / "unlinked").unlink()
    remove(folder / "removed")  # noqa: PTH107
    assert not (folder / "removed").exists()
    if not (folder / "new name").exists():
        (folder / "renamed").rename(folder / "new name")
    assert (folder / "new name").read_text() == "renamed"
    shutil.copy2(folder / "new name", folder / "copied")
    os.replace(bytes(folder / "copied"), bytes(folder / "copied again"))  # noqa: PTH105
    (folder / "draft").write_text("draft")
    (folder / "draft").replace(folder / "replaced")
    with (folder / "appended").open("a") as file:
        file.write("more")
    assert (folder / "appended").read_text().startswith("appendedmore")
    os.close(os.open(folder / "truncated", os.O_WRONLY | os.O_TRUNC))
    (folder / "new" / "folder").mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"action": [1]}).to_parquet(folder / "table")
    feather.write_feather(pd.DataFrame({"action": [1]}), "tree/leaf")  # by compiled code
    shutil.rmtree(folder / "tree")
    torch.save([1], folder / "torch")
    assert torch.load(folder / "torch") == [1]
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        file.write(b"new")
    np.save(folder / "array.npy", np.ones(2))
    with bz2.open(folder / "packed", "wb") as file:
        file.write(b"new")
    with closing(sqlite3.connect(folder / "database")) as database, database:
        database.execute("create table if not exists steps (action)")
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table steps (action)")
    logging.FileHandler(folder / "log", "w").close()


@pytest.mark.parametrize("absolute", [False, True])
def test_files_stay_as_they_were(absolute, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree").mkdir()
    names = "unlinked removed renamed replaced appended truncated torch array.npy packed log table"
    for name in [*names.split(), "tree/leaf"]:
        (tmp_path / name).write_text(name)

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    agent, env = agent_on(Hooked)
    before = files()
    env.hook = functools.partial(meddle, tmp_path if absolute else Path())
    assert evaluate(MODEL, agent) == evaluate(MODEL, agent) == by_hand(agent)
    assert files() == before
    (said,) = caplog.messages
    assert "a copy of the wrapper Hooked" in said


def test_open_files_and_shared_memory_stay_as_they_were(tmp_path):
    agent, env = agent_on(Hooked)
    shared, lock = multiprocessing.RawArray("i", 1), threading.Lock()
    mapped = np.memmap(tmp_path / "mapped", np.uint8, "w+", shape=1)
    with (tmp_path / "open").open("w") as file, closing(sqlite3.connect(":memory:")) as database:
        number = file.fileno()

        def hook():
            with lock:
                print("step", file=file, flush=True)
            os.write(number, b"step")
            os.write(1, b"step")
            database.execute("create table steps (action)")
            mapped[0] = shared[0] = 1

        env.hook = hook
        assert evaluate(MODEL, agent) == by_hand(agent)
        assert not database.execute("select * from sqlite_master").fetchall()
    assert ((tmp_path / "open").read_text(), mapped[0], shared[0]) == ("", 0, 0)


def test_nothing_is_patched_in_this_process_meanwhile():
    def state():
        return builtins.open, sys.stdout, logging.root.manager.disable, os.unlink, Path.cwd()

    agent, _ = agent_on(Hooked)
    before, seen = state(), set()
    scoring = threading.Thread(target=evaluate, args=(MODEL, agent))
    scoring.start()
    while scoring.is_alive():
        seen.add(state())
        scoring.join(0.002)
    assert seen == {before}


def test_settings_beside_a_lock_are_not_lost():
    settings = SimpleNamespace(mode="swap", lock=threading.Lock())

    def act(action):
        return 1 - action if settings.mode == "swap" else action

    agent, _ = agent_on(lambda env: TransformAction(env, act, None))
    truth = evaluate(MODEL, lambda x: 1 - agent.predict(x, deterministic=True)[0])
    assert evaluate(MODEL, agent) == truth != by_hand(agent)


@functools.cache
def offset():
    return np.load("offset.npy")


def scaled(observation):
    return observation * SETTINGS["scale"] + offset()


def test_a_map_gets_the_modules_present_values_and_no_episodes(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(SETTINGS, "scale", np.float32([9, -1]))
    np.save("offset.npy", np.float32([-9, 3]))

    def no_episodes(reward):
        rewards.append(reward)
        assert os.getpid() == process or len(set(rewards[5:])) == 1  # an episode's would vary
        return reward

    def wrap(env):
        return TransformObservation(TransformReward(env, no_episodes), scaled, None)

    rewards, process = [], os.getpid()
    agent, _ = agent_on(wrap)
    assert evaluate(MODEL, agent) == by_hand(agent, scaled) != by_hand(agent)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("hook", "cause"), [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: os._exit(7), "code 7")]
)
def test_a_failure_is_reported_and_the_next_score_works(hook, cause):
    agent, env = agent_on(Hooked)
    env.hook = hook
    with pytest.raises(InputError, match=cause):
        evaluate(MODEL, agent)
    env.hook = None
    assert evaluate(MODEL, agent) == by_hand(agent)


def test_a_child_that_was_interrupted_is_replaced():
    agent, _ = agent_on(lambda env: TransformObservation(env, np.sqrt, None))
    score = evaluate(MODEL, agent)
    (child,) = [each for each in psutil.Process().children() if "serve()" in each.cmdline()[-1]]
    child.terminate()  # as Ctrl-C would, but a background job ignores that signal
    os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
    assert evaluate(MODEL, agent) == score


SCRIPT = """
import os
import gymnasium as gym, psutil
from stable_baselines3 import A2C
from baselines import evaluate
from twoq_env import QueueModel

class Swap(gym.ActionWrapper):
    def action(self, action):
        return 1 - action

model = QueueModel((1, 3), 0.7)
agent = A2C("MlpPolicy", Swap(gym.make("TwoQueue-v0", model=model)), seed=0)
by_hand = evaluate(model, lambda x: 1 - agent.predict(x, deterministic=True)[0])
print(evaluate(model, agent) == by_hand)
print(psutil.Process().children()[0].pid, flush=True)
os._exit(0)
"""


def test_a_script_needs_no_guard_and_leaves_nothing_behind(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    variables = os.environ | {"TMPDIR": str(tmp_path)}
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, check=True)
    is_right, child = done.stdout.split()
    assert is_right == b"True"
    if psutil.pid_exists(int(child)):
        psutil.Process(int(child)).wait(30)
    assert not list(tmp_path.glob("twoq-*"))
