import numpy as np
import pytest
from scipy import stats

from baselines import LongestQueue, SetupIndex, Whittle
from twoq_env import QueueModel


@pytest.mark.parametrize("length", [1, 4, 11])
def test_at_whittles_price_a_lone_queue_is_indifferent(length):
    model, lengths = QueueModel((1.5, 1), 0.9, holding_costs=(2, 1)), np.arange(80)
    price = Whittle(model).priorities(np.array([length, 0]))[0]
    arrive = stats.poisson.pmf(lengths - lengths[:, None], 1.5)
    arrive[:, -1] += 1 - arrive.sum(axis=1)
    values = np.zeros(80)
    for _ in range(400):
        waits = 2 * lengths + 0.9 * arrive @ values
        values = np.minimum(waits, price + waits[0])
    assert waits[length] == pytest.approx(price + waits[0], rel=1e-9)


def test_whittle_answers_far_out_and_only_where_it_applies():
    rule = Whittle(QueueModel((1, 9)))
    assert rule.predict([[10**9, 5], [3, 10**7], [0, 0]])[0].tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="without a capacity"):
        Whittle(QueueModel(capacity=12))


def test_rules_keep_within_the_action_mask():
    model = QueueModel((1, 3), setup_times=(2, 2))
    for rule in (LongestQueue(model), SetupIndex(model)):
        assert rule.predict([[50, 0, 0, 1, 2], [50, 0, 0, 1, 0]])[0].tolist() == [1, 0]
