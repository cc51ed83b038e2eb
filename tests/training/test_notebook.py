"""What a student, or the author of a notebook, tries first."""

import subprocess
import sys
from types import SimpleNamespace

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from matplotlib.collections import LineCollection

import baselines
from baselines import Belief, Timetable, evaluate, simulate, solve, tabular
from training import Setting, Suite, benchmark, plot_curves, plot_losses, plot_policy, rank
from twoq_env import InputError, QueueModel, family

MODEL = QueueModel((1, 3), gamma=0.8)
HIDDEN = family([(0.2, 1), (1, 0.2)], hidden=True, gamma=0.6)


def longest(lengths):
    return lengths.argmax(axis=1)


def test_a_ranking_is_the_commands_table_with_names_as_text(twoq):
    ranking = rank(QueueModel((1, 9)), {"<b>[red]mine</b>": longest})
    frame = ranking.to_frame()
    assert frame.index[0] == "optimal"
    assert frame.loc["<b>[red]mine</b>", "cost"] == pytest.approx(877.141, abs=1e-3)
    assert frame.loc["cyclic-k*", "gap"] == pytest.approx(0.09922, abs=1e-5)
    assert "<b>[red]mine</b>" in repr(ranking)
    assert "&lt;b&gt;[red]mine" in ranking._repr_html_()
    assert twoq("solve --rates 1,3 --gamma 0.8").out.startswith(repr(rank(MODEL)))


def test_a_blind_ranking_is_against_the_timetable():
    frame = rank(MODEL, {"oldest": longest}, blind=True).to_frame()
    assert frame.loc["oldest", "cost"] == pytest.approx(evaluate(MODEL, Timetable([0, 1])).cost)
    assert set(frame["reference"]) == {"cyclic-k*"}


def test_policies_need_names_of_their_own():
    with pytest.raises(InputError, match="name of a baseline"):
        rank(MODEL, {"optimal": longest})
    with pytest.raises(TypeError, match="dict"):
        rank(MODEL, longest)


@pytest.mark.slow
def test_ranking_and_plotting_load_neither_pytorch_nor_pyplot():
    code = """if True:
        import sys, training, twoq_env
        model = twoq_env.QueueModel(gamma=0.5)
        training.rank(model)
        assert training.plot_policy(model, lambda x: x.argmax(1))._repr_png_()[1:4] == b"PNG"
        assert not {"torch", "matplotlib.pyplot"} & set(sys.modules)
    """
    subprocess.check_call([sys.executable, "-c", code])


@pytest.mark.parametrize("plot", [plot_policy, plot_losses])
def test_the_curve_divides_the_optimal_actions(plot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = dict.copy(matplotlib.rcParams)
    axes = plot(MODEL, longest).axes[0]
    (curve,) = [each for each in axes.collections if isinstance(each, LineCollection)]
    ends = np.array(curve.get_segments())
    assert len(ends) > 5
    middles = ends.mean(axis=1)
    sides = [solve(MODEL).policy.predict(side(middles))[0] for side in (np.floor, np.ceil)]
    assert (sides[0] != sides[1]).all()
    assert not list(tmp_path.iterdir())
    assert dict.copy(matplotlib.rcParams) == settings


@pytest.mark.parametrize("plot", [plot_policy, plot_losses])
def test_a_plot_that_cannot_be_made_says_why(plot):
    with pytest.raises(InputError, match="memory"):
        plot(HIDDEN, Belief(HIDDEN))
    with pytest.raises(InputError, match="timetable"):
        plot(MODEL, Timetable([0, 1]))


def test_curves_are_drawn_under_their_names():
    points = [{"steps": 10**k, "gap": 0.1**k, "gap_interval": None} for k in (1, 2, 3)]
    figure = plot_curves({r"_$\x$": SimpleNamespace(learning_curve=points)})
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx([0.1, 0.01, 0.001])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [r"_$\x$"]
    assert figure._repr_png_()
    with pytest.raises(InputError, match="not from `train`"):
        plot_curves({"mine": longest})


@pytest.mark.parametrize("model", [MODEL, QueueModel((1, 3), 0.8, setup_times=1)])
def test_an_array_of_actions_is_a_policy(model):
    table = np.indices((4, 7)).argmax(axis=0)

    def clipped(seen):
        return np.minimum(seen[:, :2], (3, 6)).argmax(axis=1)

    assert evaluate(model, table) == evaluate(model, clipped)
    assert simulate(model, table.astype(float), 50) == simulate(model, clipped, 50)


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.zeros((8, 13, 2)), "argmax"),
        (np.full((8, 13), -3.7), "argmin"),
        (np.full((8, 13), 2), "from 0 to 1"),
        (np.array([1, 1, 0]), "Timetable"),
    ],
)
def test_other_arrays_are_refused_with_advice(array, words):
    with pytest.raises(InputError, match=words):
        evaluate(MODEL, array)


@pytest.mark.parametrize(("model", "width"), [(MODEL, 2), (family([(1, 2)]), 4)])
@pytest.mark.parametrize("score", [evaluate, simulate])
def test_a_function_of_one_state_keeps_its_error_and_is_told_of_batches(model, width, score):
    with pytest.raises(ValueError, match="truth value") as raised:
        score(model, lambda state: 0 if state[0] > state[1] else 1)
    (note,) = raised.value.__notes__
    assert type(raised.value) is ValueError
    assert "batch" in note
    assert f", {width})" in note


@pytest.mark.slow
def test_results_print_as_something_to_read(tmp_path):
    suite = Suite("<i>", (Setting("even", QueueModel((1, 1), gamma=0.5)),))
    result = benchmark(suite, tmp_path, {"mine": lambda model, seed: longest}, seeds=1, jobs=0)
    results = [
        solve(MODEL).policy,
        baselines.solve_pomdp(HIDDEN).policy,
        baselines.Whittle(MODEL),
        Belief(HIDDEN),
        baselines.best_timetable(QueueModel((1, 90_000))),
        result,
        result.settings[0],
        result.settings[0].runs[0],
    ]
    for each in results:
        assert " at 0x" not in repr(each)
        assert len(repr(each)) < 250
    assert ">mine</td>" in result._repr_html_()
    assert "<i>" not in result._repr_html_()


def test_digits_serve_the_queues_and_frames_show_the_cost():
    env = gym.make("TwoQueue-v0", start=(2, 7), render_mode="ansi")
    keys = env.get_wrapper_attr("get_keys_to_action")()
    env.reset()
    env.step(keys[ord("1"),])
    assert keys[ord("0"),] == 0
    assert "cost so far 7.0" in env.render()


def test_a_high_discount_approximates_the_long_run_average():
    mdp = tabular(QueueModel((1, 9)), limits=(19, 59))
    values = np.zeros(len(mdp.states))
    for _ in range(150):  # relative value iteration, damped since the best policy is near periodic
        ahead = np.column_stack([p @ values for p in mdp.transitions])
        gains = (mdp.costs + ahead).min(axis=1) - values
        values += (gains - gains[0]) / 2
    assert [gains.min(), gains.max()] == pytest.approx([7.95635] * 2, abs=1e-5)
    approximation = 1e-4 * solve(QueueModel((1, 9), gamma=0.9999)).cost
    assert 1 - approximation / 7.95635 == pytest.approx(3e-5, abs=1e-5)
