from types import SimpleNamespace

import numpy as np
import pytest

from baselines import LongestQueue, explain
from baselines.scoring.rows import Row
from training.plots import algorithm_colours, new_figure, svg
from training.plots.agents import decisions_figure
from training.plots.curves import median_band
from training.plots.gap_axis import scale_for_gaps
from training.plots.losses import losses_figure
from training.runs.decision_map import DecisionMap
from training.runs.run import CurvePoint
from twoq_env import Phases, QueueModel
from twoq_env.view import View


def curve(*points):
    return [CurvePoint(steps, gap, None) for steps, gap in points]


def test_the_band_goes_from_the_best_seed_to_the_worst():
    curves = [curve((10, gap), (100, gap / 10)) for gap in (0.1, -0.2, 0.9)]
    band = median_band(curves)
    assert band.median == pytest.approx([0.1, 0.01])
    assert (band.low, band.high) == (pytest.approx([-0.2, -0.02]), pytest.approx([0.9, 0.09]))
    assert median_band(curves, failed=2).median == pytest.approx([0.9, 0.09])
    assert np.isinf(median_band(curves, failed=3).median).all()

    estimated = median_band([[CurvePoint(10, 0.1, (0.05, 0.2))]])
    assert np.ravel(estimated) == pytest.approx([10, 0.05, 0.1, 0.2])


def test_runs_with_other_checkpoints_are_read_at_the_same_steps():
    # Both follow gap = 100 / steps, one at a release's even steps and one at today's.
    even = curve(*((steps, 100 / steps) for steps in range(100, 1001, 100)))
    denser_early = curve(*((steps, 100 / steps) for steps in (10, 46, 215, 1000)))
    band = median_band([even, denser_early])
    assert band.steps.tolist() == [100, 200, 215, *range(300, 1001, 100)]
    assert band.low == pytest.approx(100 / band.steps, rel=1e-5)
    assert band.high == pytest.approx(100 / band.steps, rel=1e-5)


@pytest.mark.parametrize(
    ("gaps", "scale"),
    [
        ([2e-5, 0.3, np.inf], "log"),
        ([0.02], "log"),
        ([0.0], "symlog"),
        ([1e-9, 0.01], "symlog"),
        ([-0.4, -1e-5, 0.0, 900.0], "symlog"),
        ([-0.03, -0.01], "symlog"),
    ],
)
def test_every_gap_has_its_own_place_on_the_axis(gaps, scale):
    axes = new_figure(4, 3).subplots()
    scale_for_gaps(axes, "x", gaps, 1e-6, "gap")
    low, high = axes.get_xlim()
    assert all(low < gap < high for gap in gaps if np.isfinite(gap))
    assert axes.get_xscale() == scale
    is_partly_linear = scale == "symlog"
    assert (0 in axes.get_xticks()) == ("linear" in axes.get_xlabel()) == is_partly_linear
    assert 2 <= len(axes.get_xticks()) <= 7


def test_colours_differ_and_our_algorithms_keep_theirs():
    sweep = algorithm_colours(f"lr{index}" for index in range(30))
    assert len(set(sweep.values())) == len(sweep) == 34
    assert sweep["dqn"] == algorithm_colours(["dqn"])["dqn"]


def test_the_same_figure_gives_the_same_file():
    def drawn():
        figure = new_figure(2, 2)
        figure.subplots().plot([0, 1], "o")
        return svg(figure)

    assert drawn() == drawn()


@pytest.mark.slow
def test_the_cells_of_the_losses_add_up_to_the_extra_cost():
    model = QueueModel((1, 3), 0.8, setup_times=(1, 1))
    why = explain(model, LongestQueue(model))
    figure = losses_figure(View(model), r"$\x$.zip", why)
    lower_panels = figure.axes[2:4]
    painted = sum(axes.collections[0].get_array().sum() for axes in lower_panels)
    assert painted == pytest.approx(why.losses.sum(), rel=0.005)
    assert svg(figure).startswith(b"<?xml")


def test_the_queues_on_a_map_differ_in_colour_however_many_the_model_has():
    decisions = DecisionMap(
        queues=(0, 8), xs=[0, 1], ys=[0, 1], others=[1] * 17, actions=[[0, 16], [8, 8]]
    )
    # With a hidden phase, the picture needs no optimum.
    phases = Phases([(1,) * 17, (2,) * 17], [(0.5, 0.5), (0.5, 0.5)], hidden=True)
    view = View(QueueModel((1,) * 17, phases=phases))
    run = SimpleNamespace(algo="a", seed=0, view=view, score=Row("a", 1, 0), decisions=decisions)
    figure = decisions_figure([run], [])
    first, last, middle, _ = figure.axes[0].collections[0].get_array().reshape(4, 4).tolist()
    legend = [list(patch.get_facecolor()) for patch in figure.legends[0].get_patches()]
    assert legend == [first, middle, last]
    assert first != middle != last != first
