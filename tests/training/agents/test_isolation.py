"""`train` works whatever state its caller's process is in, and says when it has failed."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from baselines import Timetable, evaluate, solve
from baselines.threads import one_blas_thread, one_thread
from training import train
from twoq_env import QueueModel

pytestmark = pytest.mark.usefixtures("short_probe")

MODEL = QueueModel((1, 3), 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "a2c"])
def test_nearly_idle_queues_are_learned(algo):
    model = QueueModel((1e-4, 1e-4))
    agent = train(model, algo, steps=20_000, curve_points=0)
    assert evaluate(model, agent).cost == pytest.approx(solve(model).cost, rel=0.01)


@pytest.mark.slow
def test_pytorchs_modes_change_nothing_and_are_kept():
    def weights():
        return train(MODEL, steps=500, curve_points=0).policy.parameters_to_vector().tolist()

    usual = weights()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            assert weights() == usual
            assert torch.is_inference_mode_enabled()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_an_agent_that_is_worse_than_round_robin_gets_a_warning(caplog):
    in_turn = min(evaluate(MODEL, Timetable(cycle)).cost for cycle in ([0, 1], [1, 0]))
    outcomes = set()
    for seed in range(6):  # one update leaves some agents good, and some not
        caplog.clear()
        agent = train(MODEL, "a2c", seed, steps=1, curve_points=1)
        is_worse = evaluate(MODEL, agent).cost > in_turn
        assert ("worse than round robin" in caplog.text) == is_worse
        outcomes.add(is_worse)
    assert outcomes == {False, True}


@pytest.mark.parametrize("other", [one_thread, one_blas_thread])
def test_blocks_that_overlap_leave_the_thread_limits_as_they_were(other):
    began = threading.Event()
    first_ended = threading.Event()

    def second():
        with other():
            began.set()
            assert first_ended.wait(60)

    before = torch.get_num_threads()
    try:
        with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
            torch.set_num_threads(2)
            users_limits = threadpool_info()
            with one_thread():
                later = pool.submit(second)
                assert began.wait(60)
            first_ended.set()
            later.result()
            assert threadpool_info() == users_limits
            with ThreadPoolExecutor(1) as new_thread:
                assert new_thread.submit(torch.get_num_threads).result() == 2
    finally:
        torch.set_num_threads(before)
