"""Text and picture frames that show the queues and the server."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoq_env.model import QueueModel, service_intervals

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_TEXT_BAR = 40
_WIDTH, _ROW, _BAR_LEFT, _BAR_WIDTH = 512, 32, 144, 290


class Scene(NamedTuple):
    model: QueueModel
    lengths: Sequence[float]
    served: int | None
    period: int


def checked_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in METADATA["render_modes"]:
        raise ValueError(f"render_mode must be None, 'ansi' or 'rgb_array'; got {mode!r}")
    return mode


def render(scene: Scene, mode: str) -> str | NDArray[np.uint8]:
    return _text(scene) if mode == "ansi" else _picture(scene)


def _text(scene: Scene) -> str:
    lines = [f"period {scene.period}"]
    for queue, length in enumerate(scene.lengths):
        server = "[server]" if queue == scene.served else ""
        bar = "o" * min(int(length), _TEXT_BAR) + "+" * (length > _TEXT_BAR)
        lines.append(f"{server:8} queue {queue:<2} {length:5.0f} {bar}".rstrip())
    return "\n".join(lines) + "\n"


def _picture(scene: Scene) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw, ImageFont

    model = scene.model
    image = Image.new("RGB", (_WIDTH, _ROW * (model.n_queues + 1)), "white")
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(14)
    draw.text((8, 8), f"period {scene.period}", "black", font)
    # The scale holds still between frames unless a queue outgrows it.
    usual = float(max(model.rates * service_intervals(model)))
    full_bar = max(2 * usual + 4, *scene.lengths)
    for queue, length in enumerate(scene.lengths):
        top = _ROW * (queue + 1)
        if queue == scene.served:
            draw.rounded_rectangle((8, top + 2, 66, top + 26), 6, "#d55e00")
            draw.text((16, top + 5), "server", "white", font)
        draw.text((76, top + 5), f"queue {queue}", "black", font)
        right = _BAR_LEFT + round(_BAR_WIDTH * length / full_bar)
        draw.rectangle((_BAR_LEFT, top + 4, right, top + 24), "#0072b2")
        draw.text((right + 6, top + 5), f"{length:.0f}", "black", font)
    return np.array(image)
