import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from baselines import evaluate
from twoq_env import QueueModel

MODEL = QueueModel((1, 2), gamma=0.8)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def users_threads():
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot run two threads")
        yield {2}


def test_scoring_has_one_thread_and_gives_the_others_back_after_an_error(users_threads):
    during = []

    def broken(lengths):
        during.append(blas_threads())
        raise KeyError

    with pytest.raises(KeyError):
        evaluate(MODEL, broken)
    assert during[-1] == {1}
    assert blas_threads() == users_threads


def test_scorings_that_overlap_give_the_threads_back_whichever_ends_first(users_threads):
    first_began = threading.Event()
    second_began = threading.Event()

    def first(lengths):
        first_began.set()
        assert second_began.wait(timeout=60)
        return lengths.argmax(axis=1)

    def second(lengths):
        second_began.set()
        first_score.result(timeout=60)
        return lengths.argmax(axis=1)

    with ThreadPoolExecutor(1) as pool:
        first_score = pool.submit(evaluate, MODEL, first)
        assert first_began.wait(timeout=60)
        assert evaluate(MODEL, second) == first_score.result()
    assert blas_threads() == users_threads
