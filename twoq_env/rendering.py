"""Text and picture frames that show the queues and the server."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoq_env.dynamics import State
from twoq_env.errors import InputError
from twoq_env.model import QueueModel
from twoq_env.scales import service_intervals, usual_rates

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_LONGEST_TEXT_BAR = 40  # characters, so that a line fits a terminal

# The picture has a title row and one row a queue. Its sizes are in pixels.
_WIDTH = 512
_ROW_HEIGHT = 32
_FONT_SIZE = 14
_BAR_LEFT = 144
_BAR_WIDTH = 290
# Colour-blind readers can tell these two apart.
_SERVER_COLOUR = "#d55e00"
_BAR_COLOUR = "#0072b2"


def checked_mode(mode: str | None) -> str | None:
    """Return the render mode, if it is one that the environments offer."""
    if mode is not None and mode not in METADATA["render_modes"]:
        raise InputError(f"render_mode must be None, 'ansi' or 'rgb_array'; got {mode!r}")
    return mode


def render(
    model: QueueModel, state: State, period: int, cost: float, mode: str
) -> str | NDArray[np.uint8]:
    """Return one state and its discounted cost so far, as text or as a picture."""
    title = f"period {period}"
    if model.phases is not None:
        title += f", {'member' if model.members else 'phase'} {state.phase}"
    if state.busy:
        setting_up = state.busy >= model.dynamics.services[state.position]
        title += f", {'setting up' if setting_up else 'serving'}: busy for {state.busy} more"
    title += f"; cost so far {cost:,.1f}"
    # Where moving is free, the server stands nowhere until its first service.
    server = state.position if period or model.dynamics.timed else None
    lengths = state.counts.tolist()
    if mode == "ansi":
        return _text(title, lengths, server)
    return _picture(model, title, lengths, server)


def _text(title: str, lengths: list[float], server: int | None) -> str:
    lines = [title]
    for queue, length in enumerate(lengths):
        mark = "[server]" if queue == server else ""
        bar = "o" * min(int(length), _LONGEST_TEXT_BAR)
        if length > _LONGEST_TEXT_BAR:
            bar += "+"
        lines.append(f"{mark:8} queue {queue:<2} {length:5.0f} {bar}".rstrip())
    return "\n".join(lines) + "\n"


def _picture(
    model: QueueModel, title: str, lengths: list[float], server: int | None
) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw, ImageFont  # only pictures need it

    image = Image.new("RGB", (_WIDTH, _ROW_HEIGHT * (model.n_queues + 1)), "white")
    draw = ImageDraw.Draw(image)
    font = ImageFont.load_default(_FONT_SIZE)
    draw.text((8, 8), title, "black", font)
    # A full bar is well above the usual length at a service, so that the scale seldom changes.
    usual_length = float(max(usual_rates(model) * service_intervals(model)))
    full_bar = max(2 * usual_length + 4, *lengths)
    for queue, length in enumerate(lengths):
        top = _ROW_HEIGHT * (queue + 1)
        if queue == server:
            draw.rounded_rectangle((8, top + 2, 66, top + 26), 6, _SERVER_COLOUR)
            draw.text((16, top + 5), "server", "white", font)
        draw.text((76, top + 5), f"queue {queue}", "black", font)
        right = _BAR_LEFT + round(_BAR_WIDTH * length / full_bar)
        draw.rectangle((_BAR_LEFT, top + 4, right, top + 24), _BAR_COLOUR)
        draw.text((right + 6, top + 5), f"{length:.0f}", "black", font)
    return np.array(image)
