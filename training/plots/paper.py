"""The paper's Figure 1."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baselines.paper import FIGURE_MODEL, figure_1
from training import wording
from training.plots import colour, new_figure


def paper_figure() -> Figure:
    k_stars, costs = figure_1()
    figure = new_figure(9, 3.8)
    left, right = figure.subplots(1, 2)
    for index, (gamma, by_ratio) in enumerate(k_stars.items()):
        ratios, ks = list(by_ratio), list(by_ratio.values())
        style = "--" if gamma in (0, 1) else "-"
        left.step(ratios, ks, style, where="post", color=colour(index), label=f"γ = {gamma:g}")
    left.set(
        title="(a) The best k, by the discount γ",
        xlabel="ratio of the rates, r",
        ylabel="k*",
        ylim=(0, 15),
    )
    left.legend(frameon=False)

    best = min(costs, key=lambda k: costs[k])
    right.plot(list(costs), list(costs.values()), ".-", color=colour(0))
    right.plot(best, costs[best], "o", color=colour(1), label=f"k* = {best}")
    right.set(
        title=f"(b) {wording.describe_model(FIGURE_MODEL)}",
        xlabel="k: services of the fast queue for each of the slow one",
        ylabel="cost, C(k)",
    )
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(frameon=False)
    return figure
