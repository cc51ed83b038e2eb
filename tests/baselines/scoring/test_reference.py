"""Any baseline can be the reference, as a stored result may name any."""

from dataclasses import replace

import pytest

from baselines import LongestQueue, evaluate, solve
from baselines.scoring.reference import kind_of
from baselines.scoring.scorer import scorer_for
from twoq_env import InputError, Phases, QueueModel
from twoq_env.view import View

PLAIN = QueueModel((1, 2), 0.5)
HIDDEN = replace(PLAIN, phases=Phases([(2, 1), (0, 1)], [(0.8, 0.2), (0.3, 0.7)], hidden=True))


@pytest.mark.parametrize(("model", "solved"), [(PLAIN, "optimal"), (HIDDEN, "floor")])
def test_the_solved_row_is_kept_beside_a_lesser_reference(model, solved):
    scorer = scorer_for(View(model))
    rows = {row.name: row for row in scorer.rows_against(scorer.reference_named("longest-queue"))}
    assert rows.keys() == {row.name for row in scorer.rows}
    gap = solve(model).cost / evaluate(model, LongestQueue(model)).cost - 1
    assert (rows[solved].gap, rows["longest-queue"].gap) == (pytest.approx(gap), 0)


def test_the_floor_has_a_cost_and_no_policy():
    floor = scorer_for(View(HIDDEN)).reference_named("floor")
    assert (floor.row.cost, floor.policy) == (solve(HIDDEN).cost, None)
    assert (floor.kind.is_unbeatable, kind_of("caw").is_unbeatable) == (True, False)


def test_a_reference_that_the_model_lacks_is_refused_by_name():
    with pytest.raises(InputError, match="'floor'"):
        scorer_for(View(PLAIN)).reference_named("floor")
