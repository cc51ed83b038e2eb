"""Redraws docs/pictures. Run `make pictures`, or `make pictures ONLY="curves suite"` for some.

Two pictures explain the model and are drawn here. The others are the product's own output.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle

from training import plot_losses, plot_policy
from training.cli import main as run_command
from twoq_env import QueueModel

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"

QUEUE_COLOURS = ("#0072b2", "#d55e00")
QUEUE_TINTS = ("#99c7e0", "#eebf99")
GREY = "#555555"


def system():
    """The tutorial's shuttle, about to serve the longer queue."""
    figure, axes = canvas(width=14, height=4.4)
    queues = [
        # The row's height, its title, its rate and its length.
        (3.1, "queue 0: the small hotel", 1, 2),
        (0.9, "queue 1: the large hotel", 9, 7),
    ]
    for queue, (y, title, rate, length) in enumerate(queues):
        colour = QUEUE_COLOURS[queue]
        axes.text(0.1, y, f"random arrivals,\n{rate} a period", va="center", color=GREY)
        arrow(axes, (2.6, y), (3.4, y))
        axes.add_patch(Rectangle((3.5, y - 0.4), 4.9, 0.8, fill=False, color=colour, lw=1.5))
        axes.text(3.5, y + 0.55, title, color=colour, weight="bold")
        for place in range(length):
            axes.add_patch(Circle((8 - 0.6 * place, y), 0.22, color=colour))
    arrow(axes, (8.5, 3.1), (10.3, 2.35), linestyle=":")
    arrow(axes, (8.5, 0.9), (10.3, 1.65), color=QUEUE_COLOURS[1], lw=2.5)
    axes.text(9.2, 3.0, "action 0", color=GREY)
    axes.text(9.2, 0.75, "action 1", color=QUEUE_COLOURS[1], weight="bold")
    axes.add_patch(FancyBboxPatch((10.6, 1.4), 3, 1.2, boxstyle="round,pad=0.2", color="#e8e8e8"))
    axes.text(12.1, 2.25, "one server", ha="center", va="center", weight="bold")
    axes.text(12.1, 1.7, "empties one queue\neach period", ha="center", va="center")
    return png(figure)


def setup_period():
    """Five periods of a real episode, in which the server changes queue with a set-up of 2."""
    env = gym.make("TwoQueue-v0", rates=(1, 3), setup_times=(2, 2))
    observation, _ = env.reset(seed=0, options={"start": (3, 2)})
    figure, axes = canvas(width=14, height=5.6)
    rows = {"period": 5.2, "lengths seen": 4.3, "position, busy": 3.5, "action": 2.7}
    for label, y in (rows | {"the server": 1.55, "who leaves": 0.4}).items():
        axes.text(2.6, y, label, ha="right", va="center", color=GREY)
    for period, action in enumerate([0, 1, 1, 1, 1]):
        lengths = observation[:2].astype(int)
        position = int(observation[2:4].argmax())
        busy = int(observation[4])
        observation, *_ = env.step(action)
        # A service takes one period here, so a server that is still busy was setting up.
        is_setting_up = observation[4] > 0

        x = 4 + 2.2 * period
        cells = [
            period,
            f"{lengths[0]}, {lengths[1]}",
            f"{position}, {busy}",
            "ignored" if busy else action,
        ]
        for y, cell in zip(rows.values(), cells, strict=True):
            axes.text(x, y, cell, ha="center", va="center")
        work = f"sets up\nfor queue {action}" if is_setting_up else f"serves\nqueue {action}"
        fill = "#e8e8e8" if is_setting_up else QUEUE_TINTS[action]
        axes.add_patch(Rectangle((x - 1.05, 0.95), 2.1, 1.2, color=fill))
        axes.text(x, 1.55, work, ha="center", va="center")
        leaving = "nobody" if is_setting_up else f"{lengths[action]} of queue {action}"
        axes.text(x, 0.4, leaving, ha="center", va="center")
    axes.plot([0.3, 13.9], [4.8, 4.8], color=GREY, lw=0.8)
    return png(figure)


def switching_curve():
    """The tutorial's picture of the longest-queue rule."""
    return png(plot_policy(QueueModel(rates=(1, 9)), lambda lengths: lengths.argmax(axis=1)))


def losses():
    """Follows the tutorial, so that the picture is the one that its reader gets."""
    tutorial = (DOCS / "tutorial.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", tutorial, re.DOTALL | re.MULTILINE)
    names = {}
    exec("\n".join(blocks), names)
    return png(plot_losses(names["model"], names["agent"]))


def members():
    """The report's picture of each member's gap, for one run of PPO on `extrapolate`."""
    twoq("benchmark transfer --setting extrapolate --algo ppo --seeds 1 --out members")
    return Path("members/figures/members-extrapolate.svg")


def curves():
    """The built-in agents' learning curves, on the default model and budgets."""
    twoq("compare --out compare")
    return Path("compare/curves.png")


def replay():
    """The picture that guides/log-to-rule.md's command saves."""
    server = "--period 1s --setup-times code=3s,chat=3s --max-wait 15s"
    twoq(f"replay {server} --out replay", EXAMPLES / "synthetic_gpu.csv")
    return Path("replay/replay.png")


def suite():
    """The opening figure of the report on the example suite and learner."""
    learner = f"--agent={EXAMPLES / 'my_learner.py'}:learn"
    twoq("benchmark --out suite", EXAMPLES / "suite.toml", learner)
    return Path("suite/figures/suite.svg")


def canvas(width, height):
    """A figure without axis lines, on which a unit is half an inch both ways."""
    figure = Figure(figsize=(width / 2, height / 2), dpi=160)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    return figure, axes


def arrow(axes, start, end, color=GREY, **style):
    """Draw an arrow between two points."""
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": color, **style})


def png(figure):
    """Save the figure in the scratch folder, and return the file."""
    file = Path("drawing.png")
    figure.savefig(file)
    return file


def twoq(words, *paths):
    """Run a command, and stop if it fails."""
    if run_command([*words.split(), *map(str, paths)]) != 0:
        sys.exit(f"twoq {words} failed")


PICTURES = {
    "system.png": system,
    "setup-period.png": setup_period,
    "switching-curve.png": switching_curve,
    "losses.png": losses,
    "curves.png": curves,
    "members.svg": members,
    "replay.png": replay,
    "suite.svg": suite,
}


def main(chosen):
    """Redraw the pictures of these names, or all of them if there are none."""
    files = {Path(file).stem: file for file in PICTURES}
    for name in chosen:
        if name not in files:
            sys.exit(f"no picture {name!r}; choose from {', '.join(files)}")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in chosen or files:
            draw = PICTURES[files[name]]
            shutil.copyfile(draw(), DOCS / "pictures" / files[name])


if __name__ == "__main__":
    main(sys.argv[1:])
